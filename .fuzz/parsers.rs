//! Fuzzes the parser that the variable PARSER names; docs/architecture.md lists them.
#![no_main]

use std::sync::LazyLock;

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| {
    let folder = tempfile::tempdir().expect("there is a temporary folder");
    // What fuzzed metadata and collections can refer to.
    let metadata = r#"{"global": {"core:datatype": "ci16_le"}}"#;
    for (name, contents) in [
        ("input.sigmf-data", &"x".repeat(999)[..]),
        ("a.sigmf-data", "samples!"),
        ("a.sigmf-meta", metadata),
    ] {
        std::fs::write(folder.path().join(name), contents).expect("the folder is writable");
    }
    folder
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = aircomp::fuzzing::feed(
        &std::env::var("PARSER").expect("PARSER is set"),
        FOLDER.path(),
        bytes,
    );
});
