//! Rewrites a Python literal as JSON. pandas and `datasets` write a list of messages into a CSV cell in that form.

use std::str::Chars;

use serde_json::Value;

/// The result is only JSON if the literal was sound.
pub fn to_json(literal: &str) -> Option<String> {
    let mut json = String::new();
    let mut rest = literal.chars();

    while let Some(character) = rest.next() {
        match character {
            '\'' | '"' => json.push_str(&Value::from(read_string(&mut rest, character)?).to_string()),
            // NumPy writes no commas between the items of an array.
            '{' if json.trim_end().ends_with('}') => json.push_str(",{"),
            _ => json.push(character),
        }

        for (python, word) in [("None", "null"), ("True", "true"), ("False", "false")] {
            if json.ends_with(python) {
                json.replace_range(json.len() - python.len().., word);
            }
        }
    }
    Some(json)
}

/// Reads up to the closing `quote`.
fn read_string(rest: &mut Chars, quote: char) -> Option<String> {
    let mut text = String::new();
    loop {
        match rest.next()? {
            '\\' => text.push(read_escape(rest)?),
            character if character == quote => return Some(text),
            character => text.push(character),
        }
    }
}

/// Knows the escapes that `repr` writes.
fn read_escape(rest: &mut Chars) -> Option<char> {
    let digits = match rest.next()? {
        'n' => return Some('\n'),
        'r' => return Some('\r'),
        't' => return Some('\t'),
        same @ ('\\' | '\'' | '"') => return Some(same),
        'x' => 2,
        'u' => 4,
        'U' => 8,
        _ => return None,
    };
    char::from_u32(u32::from_str_radix(&rest.take(digits).collect::<String>(), 16).ok()?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn it_reads_what_repr_writes() {
        let literal = r#"[{'a': "it's None", 'b': None}
 {'a': '\'"\\\n\xa0\u200b\U000e0041é', 'b': [True, 1.5]}]"#;
        let read: Value = serde_json::from_str(&to_json(literal).unwrap()).unwrap();

        let second = json!({"a": "'\"\\\n\u{a0}\u{200b}\u{e0041}é", "b": [true, 1.5]});
        assert_eq!(read, json!([{"a": "it's None", "b": null}, second]));
        assert_eq!(to_json("[{'a': 'cut sh"), None);
    }
}
