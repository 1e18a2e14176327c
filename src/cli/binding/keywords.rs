//! The command line's messages, in the words of Python's keywords.

use crate::Settings;

/// Those that are no keys of a config.
const FURTHER_KEYWORDS: [&str; 16] = [
    "config",
    "functions",
    "stages",
    "detector",
    "record",
    "channels",
    "sampling_frequency",
    "interferers",
    "format",
    "capture_rate",
    "offset",
    "timeout",
    "array",
    "header_bytes",
    "output",
    "hw",
];
/// Flags that take no value.
const SWITCHES: [&str; 9] = [
    "keyed",
    "clamp",
    "force",
    "swap_iq",
    "skip_checksum",
    "planar",
    "as_antennas",
    "weighted",
    "histogram",
];

/// The keys of a config.
pub fn setting_names() -> Vec<String> {
    let settings = serde_json::json!(Settings::default());
    settings
        .as_object()
        .into_iter()
        .flat_map(|keys| keys.keys().cloned())
        .collect()
}

/// `--snr-db 5` becomes `snr_db=5`, and `--range 0,2` becomes `range=(0, 2)`. Other programs' flags stay as they are.
pub fn in_keywords(message: &str) -> String {
    let settings = setting_names();
    let keyword = |word: &str| {
        let name = word.strip_prefix("--").unwrap_or(word).replace('-', "_");
        let known = settings.iter().map(String::as_str);
        let mut known = known.chain(FURTHER_KEYWORDS).chain(SWITCHES);
        let found = known.find(|own| *own == name || own.strip_suffix('s') == Some(&name));
        found.filter(|_| word.contains('-'))
    };
    let mut words = message.split(' ').map(split_off_punctuation).peekable();
    let mut translated = Vec::new();
    while let Some((word, punctuation)) = words.next() {
        let is_flag = word.starts_with("--");
        let numbers = |text: &str| text.split(',').all(|part| part.parse::<f64>().is_ok());
        translated.push(match keyword(word) {
            None => format!("{word}{punctuation}"),
            // A colon follows the name of a file.
            Some(_) if !is_flag && punctuation == ":" => format!("{word}:"),
            Some(name) if !is_flag => format!("{name}{punctuation}"),
            Some(name) if SWITCHES.contains(&name) => format!("{name}=True{punctuation}"),
            Some(name) => {
                match words.next_if(|(next, _)| punctuation.is_empty() && numbers(next)) {
                    Some((pair, end)) if pair.contains(',') => {
                        format!("{name}=({}){end}", pair.replace(',', ", "))
                    }
                    Some((number, end)) => format!("{name}={number}{end}"),
                    None => format!("`{name}`{punctuation}"),
                }
            }
        });
    }
    translated.join(" ")
}

fn split_off_punctuation(word: &str) -> (&str, &str) {
    word.split_at(word.trim_end_matches([',', ';', ':', '.', ')']).len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_become_keywords_and_nothing_else_changes() {
        for (flags, keywords) in [
            ("snr-db is 500, but", "snr_db is 500, but"),
            (
                "clamped: --range -0.9,1.2 would",
                "clamped: range=(-0.9, 1.2) would",
            ),
            (
                "or pass --force to replace it",
                "or pass force=True to replace it",
            ),
            (
                "check --format, --function and --levels 31.",
                "check `format`, `functions` and levels=31.",
            ),
            (
                "the level of a real-valued --features soapy",
                "the level of a real-valued --features soapy",
            ),
        ] {
            assert_eq!(in_keywords(flags), keywords);
        }
    }
}
