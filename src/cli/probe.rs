//! `aircomp probe`.

use std::path::PathBuf;

use crate::Result;
use crate::units::parse_hertz;

/// List radios, or check a set-up against them. Only --self-test transmits
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp probe
  aircomp probe --hw b210 --sample-rate 2MHz
  aircomp probe --hw radio.toml --self-test")]
pub struct Arguments {
    /// The radio set-up to check: a TOML file, or a ready one by name
    #[arg(long, value_name = "FILE")]
    hw: Option<PathBuf>,
    /// Also transmit, and measure timing, latency, drift, leakage and the shortest safe turnaround
    #[arg(long, requires = "hw")]
    self_test: bool,
    /// The waveform's rate
    #[arg(long, value_name = "HZ", value_parser = parse_hertz, default_value = "1e6")]
    sample_rate: f64,
    /// Print JSON Lines rather than a table
    #[arg(long)]
    json: bool,
}

#[cfg(feature = "soapy")]
pub fn run(
    Arguments {
        hw,
        self_test,
        sample_rate,
        json,
    }: Arguments,
) -> Result<()> {
    use std::cell::Cell;
    use std::env::consts::{ARCH, OS};

    use serde_json::json;

    use super::console::{print, print_json, printable};
    use crate::radio::setup::Setup;
    use crate::radio::unit::{self, Check};
    use crate::{Error, radio};

    let Some(hw) = hw else {
        let radios = unit::list()?;
        if radios.is_empty() {
            tracing::info!("no radio was found: {}", radio::driver::install_advice(""));
        }
        return radios.iter().try_for_each(|args| {
            if json {
                print_json(&json!({ "radio": args }))
            } else {
                print(args)
            }
        });
    };
    crate::error::check_range("sample-rate", sample_rate, crate::settings::SAMPLE_RATES_HZ)?;
    let setup = Setup::load(&hw)?;
    let failures = Cell::new(0);
    let mut show = |radio: usize, Check { subject, outcome }: Check| {
        let passed = outcome.is_ok();
        failures.set(failures.get() + usize::from(!passed));
        let found = outcome.unwrap_or_else(|error| error.to_string());
        if json {
            return print_json(
                &json!({ "radio": radio, "check": subject, "ok": passed, "found": found }),
            );
        }
        print(format!(
            "radio {radio}  {subject:16}{:8}{}",
            if passed { "ok" } else { "FAILED" },
            printable(&found)
        ))
    };
    match setup.frequency_for_transmission() {
        Err(reason) if self_test => return Err(reason),
        Err(reason) => tracing::warn!("{reason}"),
        Ok(_) => {}
    }
    if self_test {
        show(
            0,
            Check::new(
                "software",
                Ok(format!(
                    "aircomp {} on {OS} {ARCH}",
                    env!("CARGO_PKG_VERSION")
                )),
            ),
        )?;
    }
    radio::probe(&setup, sample_rate, &mut show)?;
    if self_test && failures.get() == 0 {
        radio::self_test::run(&setup, sample_rate, &mut show)?;
    }
    if failures.get() == 0 {
        Ok(())
    } else {
        Err(Error::failure(format!("{} checks failed", failures.get())))
    }
}

#[cfg(not(feature = "soapy"))]
pub fn run(_arguments: Arguments) -> Result<()> {
    Err(super::flags::without_radios())
}
