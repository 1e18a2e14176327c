//! `aircomp probe`.

use std::path::PathBuf;

use crate::Result;
use crate::units::parse_hertz;

/// List radios, or check a set-up against them. It never transmits
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:\n  aircomp probe\n  aircomp probe --hw b210 --sample-rate 2MHz")]
pub struct Arguments {
    /// The radio set-up to check: a TOML file, or a ready one by name
    #[arg(long, value_name = "FILE")]
    hw: Option<PathBuf>,
    /// The waveform's rate
    #[arg(long, value_name = "HZ", value_parser = parse_hertz, default_value = "1e6")]
    sample_rate: f64,
    /// Print JSON Lines rather than a table
    #[arg(long)]
    json: bool,
}

#[cfg(feature = "soapy")]
pub fn run(Arguments { hw, sample_rate, json }: Arguments) -> Result<()> {
    use serde_json::json;

    use super::console::{print, print_json};
    use crate::radio::setup::Setup;
    use crate::radio::unit::{self, Unit};
    use crate::{Error, radio};

    let Some(hw) = hw else {
        let radios = unit::list()?;
        if radios.is_empty() {
            tracing::info!("no radio was found: check its cable, and that its SoapySDR module is installed");
        }
        return radios
            .iter()
            .try_for_each(|args| if json { print_json(&json!({ "radio": args })) } else { print(args) });
    };
    crate::error::check_range("sample-rate", sample_rate, crate::settings::SAMPLE_RATES_HZ)?;
    let (setup, mut failures) = (Setup::load(&hw)?, 0);
    let mut show = |radio: usize, subject: &str, outcome: Result<String>| {
        let passed = outcome.is_ok();
        failures += usize::from(!passed);
        let found = outcome.unwrap_or_else(|error| error.to_string());
        if json {
            return print_json(&json!({ "radio": radio, "check": subject, "ok": passed, "found": found }));
        }
        print(format!("radio {radio}  {subject:16}{:8}{found}", if passed { "ok" } else { "FAILED" }))
    };
    let units = setup.radios.iter().map(Unit::open).collect::<Result<Vec<_>>>()?;
    for (index, unit) in units.iter().enumerate() {
        show(index, "hardware", unit.device.hardware_key().map_err(|cause| unit.error(cause)))?;
        unit.configure(setup.frequency_hz, sample_rate)
            .into_iter()
            .try_for_each(|check| show(index, &check.subject, check.outcome))?;
    }
    if units.len() > 1 {
        show(0, "PPS", radio::align_on_pps(&units).map(|()| format!("all {} radios align", units.len())))?;
    }
    if let Err(reason) = setup.frequency_for_transmission() {
        tracing::warn!("{reason}");
    }
    if failures == 0 { Ok(()) } else { Err(Error::failure(format!("{failures} checks failed"))) }
}

#[cfg(not(feature = "soapy"))]
pub fn run(_arguments: Arguments) -> Result<()> {
    Err(super::without_radios())
}
