//! Users' text, made harmless for a terminal, a table or a page.

use std::path::Path;

/// Whether a terminal would obey it, or XML refuse it.
pub fn is_special(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// On one line, with a space for each special character.
pub fn printable(text: &str) -> String {
    text.replace(is_special, " ")
}

pub fn printable_path(path: &Path) -> String {
    printable(&path.to_string_lossy())
}
