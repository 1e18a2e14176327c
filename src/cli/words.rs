//! Each front end's words for the settings that the library's messages name.

use crate::wording::{FUNCTIONS, Mention, Setting};

pub fn as_flag(setting: Setting, mention: Mention) -> String {
    let name = match setting {
        FUNCTIONS => "function".into(),
        Setting { key, .. } => key.replace('_', "-"),
    };
    match mention {
        Mention::Name => name,
        Mention::Means => format!("--{name}"),
        Mention::At(value) => format!("--{name} {value}"),
    }
}

/// As Python takes it.
pub fn as_keyword(Setting { key, is_switch }: Setting, mention: Mention) -> String {
    match mention {
        Mention::Name => key.into(),
        Mention::Means if is_switch => format!("{key}=True"),
        Mention::Means => format!("`{key}`"),
        Mention::At("true") => format!("{key}=True"),
        Mention::At("false") => format!("{key}=False"),
        Mention::At(pair) if pair.contains(',') => format!("{key}=({})", pair.replace(',', ", ")),
        Mention::At(word) if word.contains(char::is_lowercase) && word.parse::<f64>().is_err() => {
            format!("{key}={word:?}")
        }
        Mention::At(number) => format!("{key}={number}"),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::wording::{ALL, FORCE, FORMAT, KEYED, RANGE, SNR_DB};

    #[test]
    fn every_setting_that_a_message_can_name_has_its_flag() {
        let program = crate::cli::Arguments::command();
        let flags = program
            .get_subcommands()
            .flat_map(|own| own.get_arguments());
        let names = Vec::from_iter(flags.filter_map(|flag| flag.get_long()));
        for &setting in ALL {
            let name = as_flag(setting, Mention::Name);
            assert!(names.contains(&name.as_str()), "{name}");
        }
    }

    #[test]
    fn keywords_are_python() {
        for (setting, mention, words) in [
            (SNR_DB, Mention::Name, "snr_db"),
            (SNR_DB, Mention::At("1e1"), "snr_db=1e1"),
            (RANGE, Mention::At("-0.9,1.2"), "range=(-0.9, 1.2)"),
            (FORCE, Mention::Means, "force=True"),
            (KEYED, Mention::At("false"), "keyed=False"),
            (FORMAT, Mention::Means, "`format`"),
            (FORMAT, Mention::At("cs16"), "format=\"cs16\""),
        ] {
            assert_eq!(as_keyword(setting, mention), words);
        }
    }
}
