//! The cases are model-labelled. Their keys are made up when a test runs, so that this file holds none.

use super::*;
use crate::scan::tests::{assert_finds, assert_quiet};

/// Fills in `{A20}` with 20 letters and digits, `{U16}` with capitals and digits, and `{H32}` with hex digits.
fn filled(template: &str) -> String {
    let placeholder = regex::Regex::new(r"\{([AUH])(\d+)\}").unwrap();
    let fill = |parts: &regex::Captures| -> String {
        let alphabet = match &parts[1] {
            "A" => "q7Lm2ZbK9tRw4VcN8hYd3FgJ6sPe5",
            "U" => "Q7LM2ZBK9TRW4VCN8HYD3",
            _ => "3fa9c1e07b5d28c64",
        };
        alphabet.chars().cycle().take(parts[2].parse().unwrap()).collect()
    };
    placeholder.replace_all(template, fill).into_owned()
}

#[track_caller]
fn assert_finds_filled(category: &str, templates: &[&str]) {
    assert_finds(&Secrets, category, &templates.iter().map(|template| filled(template)).collect::<Vec<_>>());
}

#[test]
fn a_token_is_covered_whole_wherever_it_stands() {
    let tokens: [(&str, &[&str]); 10] = [
        (AWS_KEY, &["AKIA{U16}", "ASIA{U16}"]),
        (GITHUB_TOKEN, &["ghp_{A36}", "ghs_{A36}", "github_pat_{A22}_{A59}"]),
        (GITLAB_TOKEN, &["glpat-{A20}", "glrt-{A30}", "GR1348941{A20}"]),
        (OPENAI_KEY, &["sk-{A20}T3BlbkFJ{A20}", "sk-proj-{A40}_{A33}-{A80}", "sk-svcacct-{A60}"]),
        (ANTHROPIC_KEY, &["sk-ant-api03-{A50}-{A42}AA"]),
        (STRIPE_KEY, &["sk_live_{A24}", "rk_live_{A99}", "whsec_{A32}"]),
        (SLACK_TOKEN, &["xoxb-1234567890-1234567890123-{A24}", "https://hooks.slack.com/services/T{U8}/B{U8}/{A24}"]),
        (GOOGLE_KEY, &["AIza{A35}", "GOCSPX-{A28}"]),
        (JWT, &["eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.{A43}"]),
        (
            API_KEY,
            &[
                "hf_{A34}",
                "npm_{A36}",
                "gsk_{A52}",
                "xai-{A80}",
                "sq0csp-{A43}",
                "SG.{A22}.{A43}",
                "{H32}-us12",
                "SK{H32}",
                "AKC{A70}",
                "AP6{A24}",
                "pypi-AgEIcHlwaS5vcmc{A80}",
                "M{A23}.{A6}.{A27}",
                "123456789:{A35}",
                "dop_v1_{H64}",
            ],
        ),
    ];

    for (category, tokens) in tokens {
        for frame in ["⟦#⟧", "Use ⟦#⟧.", "😀 \"⟦#⟧\", then", "log:\\n⟦#⟧\\n", "密钥⟦#⟧是", "X=⟦#⟧\nY=1"]
        {
            let cases: Vec<String> = tokens.iter().map(|token| filled(&frame.replace('#', token))).collect();
            assert_finds(&Secrets, category, &cases);
        }
    }
}

#[test]
fn a_value_is_known_by_its_name() {
    assert_finds_filled(
        PASSWORD,
        &[
            "password = \"⟦hunter⟧\"",
            "{\"db_password\": \"⟦correct horse battery⟧\", \"port\": 5432}",
            "{\\\"password\\\": \\\"⟦s3cr3t!⟧\\\"}",
            "DB_PASSWORD=⟦swordfish⟧\nDB_PORT=5432",
            "passwd: ⟦Tr0ub4dor&3⟧",
            "My password is ⟦hunter2⟧.",
            "Server=db;Pwd=⟦P@ssw0rd⟧;Database=x",
            "postgres://admin:⟦p@ss:w0rd⟧@db.internal:5432/x",
            "redis://:⟦swordfish⟧@cache, postgres://jo@example.com:⟦S3cr3tPw⟧@db/x",
            r#"{"password": "⟦ab\"cd9⟧", "pwd": "⟦my dog is Rex⟧"}"#,
            r#"DB_PASSWORD=⟦Xk9;mP2"vL\7q⟧ PGPASSWORD=⟦sunshine⟧ password=⟦Summer.Time2024⟧"#,
            "dbPass            = \"⟦S3cr3t⟧\"; password: str = \"⟦S3cr3t⟧\"; define('DB_PASSWORD', '⟦S3cr3t⟧');",
            "<password>⟦S3cr3t⟧</password> --password ⟦S3cr3t⟧\nPassword:\n  ⟦S3cr3t⟧",
            "- name: DB_PASSWORD\n  value: ⟦S3cr3t⟧",
            "Authorization: Basic ⟦dXNlcjpwYXNz⟧",
        ],
    );
    assert_finds_filled(
        API_KEY,
        &[
            "api_key = '⟦{A12}⟧'",
            "My API key is ⟦{H32}⟧.",
            "export CLIENT_SECRET=⟦{A32}⟧",
            "Authorization: Bearer ⟦12|{A30}%2B{A20}⟧\nAuthorization: Token ⟦{H40}⟧",
            "SECRET_KEY=⟦django-insecure-{A8}#y8@o2p!{A20}⟧\nAPI_KEY_PROD_2=⟦{A20}:{A20}⟧",
            "{\"SessionToken\": \"⟦{A60}⟧\"}, f(botToken=⟦{A32}⟧), apiKeyProd = ⟦{A32}⟧, ibm_cloud_iam_key ⟦{A44}⟧",
            "https://example.com/?token=⟦{A32}⟧&page=2",
            "//registry.example/:_authToken=⟦123e4567-e89b-12d3-a456-426614174000⟧",
            "cloudant_key = ⟦{H64}⟧, ibm_iam_key: ⟦{A44}⟧",
        ],
    );
    assert_finds_filled(AWS_KEY, &["aws_secret_access_key = ⟦{A20}/{A19}⟧", "AWS secret key \"⟦{A40}⟧\""]);
    assert_finds_filled(AZURE_KEY, &["AccountName=x;AccountKey=⟦{A86}==⟧;EndpointSuffix=y"]);
}

#[test]
fn a_private_key_is_covered_with_its_body() {
    let line = |word: &str| format!("-----{word} RSA PRIVATE KEY-----");
    let (begin, end) = (line("BEGIN"), line("END"));
    let cases = [
        format!("Here:\n⟦{begin}\n{{A64}}\n{{A64}}\n{{A6}}==\n{end}⟧\nThanks"),
        format!("\"⟦{begin}\\n{{A64}}\\n{{A6}}\\n{end}⟧\\n\""),
        format!(
            "⟦{begin}\r\nProc-Type: 4,ENCRYPTED\r\nDEK-Info: AES-128-CBC,{{U32}}\r\n\r\n{{A64}}\r\n{{A7}}=⟧\r\n\r\nIs it valid?"
        ),
        format!(
            "⟦{begin}\nVersion: {{A50}} 1\nComment: a b {{A8}} c d e f g h i j k l m n o p q r s t u v\n\n  {{A64}}\n  {{A6}}==⟧ thanks"
        ),
        format!("⟦{begin} {{A64}} {{A64}}⟧ and ⟦{begin}\n{{A64}}\n{end}⟧"),
    ];
    assert_finds_filled(PRIVATE_KEY, &cases.each_ref().map(String::as_str));
}

#[test]
fn placeholders_code_and_prose_are_no_secrets() {
    assert_quiet(
        &Secrets,
        &[
            "password = \"<your password>\", api_key = \"YOUR_API_KEY\", secret: '${SECRET}', pwd=\"********\"",
            "sk-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx and postgres://user:password@host",
            "password = os.environ[\"DB_PASSWORD\"]; api_key = config.openai_api_key_2024",
            "password = get_password(user1); def login(password: str)",
            "The password is incorrect. The secret is patience. The key is to practise.",
            "password_label = \"Enter it\", token_id = 50256, max_tokens=1000, key = \"name\"",
            "sk-learn-pipeline-tutorial-for-beginners, task-12345678901234567890abc, APACHE2SERVER",
            "-----BEGIN PUBLIC KEY-----",
            "id 123e4567-e89b-12d3-a456-426614174000, https://example.com:8080/a@b",
            "fetch(u, {credentials: 'same-origin'}); PWD=/home/user1/app USE_PASSWORD=true PASSWORD_TIMEOUT=3600000",
            "\"forgot_password\": \"Forgot password?\", http://localhost:3000?email=a@b.com, APA7thEdition",
            "Bearer tokens are described in the standard.",
        ],
    );
}
