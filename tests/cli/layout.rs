//! The rules of the source's layout, which no compiler checks.

use std::path::{Path, PathBuf};

/// Each imports only from those after it.
const LAYERS: [&str; 11] = [
    "cli",
    "study",
    "flowgraph",
    "radio",
    "learning",
    "settings",
    "io",
    "air",
    "receiver",
    "waveform",
    "dsp",
];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Each file under `path`, without its comments and its tests.
fn code_under(path: &Path) -> Vec<(PathBuf, String)> {
    if let Ok(entries) = path.read_dir() {
        return Vec::from_iter(entries.flat_map(|entry| code_under(&entry.unwrap().path())));
    }
    let text = std::fs::read_to_string(path.with_extension("rs")).unwrap();
    let lines = text
        .lines()
        .take_while(|line| !line.ends_with("mod tests {"));
    let code = lines.filter(|line| !line.trim_start().starts_with("//"));
    vec![(path.into(), Vec::from_iter(code).join("\n"))]
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    words.filter(|word| !word.is_empty())
}

/// The modules that `code` names from the crate's root, also by way of what that exports.
fn imports<'a>(code: &'a str, root: &'a str) -> Vec<&'a str> {
    let home = |name: &'a str| {
        let exports = root.split("pub use ").skip(1);
        let mut exports = exports.filter_map(|export| export.split_once(';')?.0.split_once("::"));
        let is_in = |path: &str| words(path.rsplit("::").next().unwrap()).any(|own| own == name);
        exports
            .find(|(_, path)| is_in(path))
            .map_or(name, |(module, _)| module)
    };
    let names = |path: &'a str| match path.strip_prefix('{') {
        Some(list) => Vec::from_iter(words(list.split('}').next().unwrap())),
        None => Vec::from_iter(words(path).take(1)),
    };
    Vec::from_iter(code.split("crate::").skip(1).flat_map(names).map(home))
}

#[test]
fn imports_point_one_way() {
    let root = std::fs::read_to_string(source().join("lib.rs")).unwrap();
    for (depth, layer) in LAYERS.iter().enumerate() {
        for (path, code) in code_under(&source().join(layer)) {
            for module in imports(&code, &root) {
                assert!(
                    !LAYERS[..depth].contains(&module),
                    "{} imports {module}",
                    path.display()
                );
            }
        }
    }
}

#[test]
fn only_the_command_line_knows_flags() {
    for (path, code) in LAYERS[1..]
        .iter()
        .flat_map(|layer| code_under(&source().join(layer)))
    {
        // A style sheet's variables start as flags do.
        let code = code.replace("var(--", "");
        let is_variable = |rest: &str| {
            rest.trim_start_matches(char::is_alphabetic)
                .starts_with(": #")
        };
        let is_flag = |rest: &&str| {
            rest.starts_with(|letter: char| letter.is_ascii_lowercase() || letter == '{')
                && !is_variable(rest)
        };
        let flag = code.split("--").skip(1).find(is_flag);
        assert_eq!(
            flag.and_then(|rest| words(rest).next()),
            None,
            "{}",
            path.display()
        );
    }
}
