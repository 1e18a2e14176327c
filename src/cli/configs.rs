//! `aircomp configs`.

use super::console::print;
use crate::io::config::{READY_CONFIGS, READY_RADIOS, READY_SWEEPS, Ready};
use crate::{Error, Result};

const KINDS: [(&str, Ready); 3] = [
    ("--config", READY_CONFIGS),
    ("--hw", READY_RADIOS),
    ("sweep", READY_SWEEPS),
];

/// List the ready configs, radio set-ups and sweeps, or print one to start your own from
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example:\n  aircomp configs first-bench > mine.toml")]
pub struct Arguments {
    /// The one to print
    name: Option<String>,
}

pub fn run(Arguments { name }: Arguments) -> Result<()> {
    if let Some(name) = name {
        let found = KINDS
            .iter()
            .flat_map(|(_, ready)| *ready)
            .find(|(own, _)| own.eq_ignore_ascii_case(&name));
        return print(
            found
                .ok_or_else(|| {
                    Error::setting(format!(
                        "nothing is called {name}: `aircomp configs` lists the names"
                    ))
                })?
                .1
                .trim_end(),
        );
    }
    for (usage, ready) in KINDS {
        print(format!("For {usage}:"))?;
        for (name, text) in ready {
            print(format!(
                "  {name:24}{}",
                text.lines()
                    .next()
                    .unwrap_or_default()
                    .trim_start_matches("# ")
            ))?;
        }
    }
    Ok(())
}
