//! The modules form layers: each uses only those below it, so there is no cycle.

use std::path::{Path, PathBuf};

/// Every top-level module, from the bottom up.
const LAYERS: [&str; 21] = [
    "math",
    "text",
    "error",
    "options",
    "monitor",
    "batch",
    "input",
    "scan",
    "policy",
    "verdict",
    "checkpoint",
    "ops",
    "network",
    "engine",
    "guard",
    "config",
    "service",
    "library",
    "server",
    "cli",
    "workloads",
];

/// What a layer must not know of, although it lies below.
const SEAMS: [(&str, &[&str]); 5] = [
    ("engine", &["input", "policy", "verdict"]),
    ("network", &["input", "policy", "verdict"]),
    ("guard", &["ops"]),
    ("service", &["batch", "ops", "network", "engine"]),
    ("server", &["batch", "ops", "network", "engine"]),
];

fn sources(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        return std::fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect();
    }
    if path.extension().is_some_and(|extension| extension == "rs") { vec![path.to_owned()] } else { Vec::new() }
}

/// Each source file of the library but its tests, with its top-level module and its code without comments.
fn modules() -> Vec<(String, PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut modules = Vec::new();
    for path in sources(&root) {
        let relative = path.strip_prefix(&root).unwrap().to_owned();
        let module = relative.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs").to_owned();
        let is_test = relative.iter().any(|part| part == "tests" || part == "tests.rs");
        if is_test || module == "lib" || module == "main" {
            continue;
        }

        let text = std::fs::read_to_string(&path).unwrap();
        let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code: Vec<&str> = before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        modules.push((module, relative, code.join("\n")));
    }
    modules
}

fn height(module: &str) -> usize {
    LAYERS.iter().position(|layer| *layer == module).unwrap_or_else(|| panic!("crate::{module} is in no layer"))
}

#[test]
fn each_module_uses_only_the_layers_below_it() {
    let mut uses = 0;
    for (module, path, code) in modules() {
        let hidden = SEAMS.iter().find(|(layer, _)| *layer == module).map_or(&[][..], |(_, hidden)| hidden);
        for rest in code.split("crate::").skip(1) {
            let used: String =
                rest.chars().take_while(|character| character.is_alphanumeric() || *character == '_').collect();
            assert!(height(&used) <= height(&module), "{} uses {used}, which lies above it", path.display());
            assert!(!hidden.contains(&used.as_str()), "{} reaches through a seam to {used}", path.display());
            uses += 1;
        }
    }
    assert!(uses > 200, "only {uses} uses were found");
}

#[test]
fn only_its_own_file_and_the_configuration_know_a_cascade() {
    let mut knowing: Vec<PathBuf> = Vec::new();
    for (_, path, code) in modules() {
        if code.contains("Cascade") || code.contains("cascade::") {
            knowing.push(path);
        }
    }
    knowing.sort();
    assert_eq!(
        knowing,
        ["config/definitions.rs", "config/file.rs", "config/guards.rs", "guard/cascade.rs"].map(PathBuf::from)
    );
}
