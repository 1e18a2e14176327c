//! `aircomp transmit`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::console::{print, print_json};
use super::flags::{Common, ValueFlags};
use crate::io::capture::Writer;
use crate::io::config::Layer;
use crate::io::values::row_order::RowOrder;
use crate::io::values::{self, ValueOptions};
use crate::printable::printable_path;
use crate::{Result, Settings, transmit_to_file};

/// Be one device: write its uplink to a file, or follow a server's beacon on a radio
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp transmit --values readings.csv --range -20,50 --output device1.sigmf-meta
  read-sensor | aircomp transmit --values - --hw device.toml")]
pub struct Arguments {
    /// A table, .npy, .npz or safetensors with a row for each round, or - for standard input
    #[arg(long, value_name = "FILE")]
    values: PathBuf,
    /// The SigMF recording to write
    #[arg(long, value_name = "OUT.sigmf-meta", required_unless_present = "hw")]
    output: Option<PathBuf>,
    /// The radio set-up: a TOML file, or a ready one by name. The beacon then gives L, Q, W and the range
    #[arg(long, value_name = "FILE", conflicts_with = "output")]
    hw: Option<PathBuf>,
    /// Which row goes into which round, on a radio [default: by-round for a file, in-turn for standard input]
    #[arg(long, value_name = "ORDER", requires = "hw")]
    rows: Option<RowOrder>,
    /// Print the means that a server with --send-means sends back
    #[arg(long, requires = "hw")]
    hear_means: bool,
    #[command(flatten)]
    value_flags: ValueFlags,
    #[command(flatten)]
    common: Common,
}

pub fn run(
    Arguments {
        values,
        output,
        hw,
        rows,
        hear_means,
        value_flags,
        common,
    }: Arguments,
) -> Result<()> {
    let settings = common.settings(Layer::new(), [])?.checked()?;
    let options = value_flags.options(&settings);
    let Some(output) = output else {
        return on_radio(
            settings,
            &hw.unwrap_or_default(),
            &values,
            options,
            rows,
            hear_means,
            common.json,
        );
    };
    common
        .guard(&settings, std::slice::from_ref(&values))
        .claim_all(Writer::paths(&output))?;
    let rows = values::read(&values, &options)?;
    let columns = rows.iter().map(Vec::len).max().unwrap_or(1);
    let rounds = rows.len();
    let dimension = columns - usize::from(settings.weighted);
    let samples = transmit_to_file(&settings, rows, &output, common.overwrite())?;
    if common.json {
        return print_json(
            &json!({ "summary": { "rounds": rounds, "dimension": dimension, "samples": samples } }),
        );
    }
    print(format!(
        "wrote {rounds} rounds of {dimension} values, {samples} samples, to {}",
        printable_path(&output)
    ))
}

#[cfg(feature = "soapy")]
fn on_radio(
    settings: Settings,
    hardware: &Path,
    values: &Path,
    options: ValueOptions,
    order: Option<RowOrder>,
    hears_means: bool,
    json: bool,
) -> Result<()> {
    use crate::flowgraph::live::{Device, Fate};

    let is_file = values != Path::new("-");
    let order = order.unwrap_or(RowOrder::default_for(is_file));
    let mut device = Device::new(settings, hardware).row_order(order);
    let printer = hears_means.then(|| {
        let results = device.hear_means();
        std::thread::spawn(move || {
            results
                .iter()
                .try_for_each(|means| print_means(&means, json))
        })
    });
    let rows: Box<dyn Iterator<Item = _> + Send> = if is_file {
        Box::new(values::Table::read_alone(values, &options)?.into_rows())
    } else {
        Box::new(values::read_live(options))
    };
    super::console::stop_on_signals(&[device.stop_handle()])?;
    let mut counts = [0u64; 4];
    let outcome = device.run(rows)?.try_for_each(|delivery| {
        let delivery = delivery?;
        let row = delivery.row;
        let round = delivery.round;
        counts[delivery.status as usize] += 1;
        if json {
            return print_json(&delivery);
        }
        print(match delivery.status {
            Fate::Sent => {
                let snr = delivery.beacon_snr_db.map(|snr_db| format!(", at {snr_db:.0} dB")).unwrap_or_default();
                let lowered = format!("; power was lowered by {:.0} dB", delivery.backoff_db);
                let lowered = if delivery.backoff_db >= 0.5 { &lowered } else { "" };
                format!(
                    "row {row} went into round {round}; the beacon was {:+.0} Hz off{snr}{lowered}",
                    delivery.offset_hz
                )
            }
            Fate::Late => format!("row {row} was too late for round {round}: raise the server's turnaround_ms"),
            Fate::Slipped => {
                format!("row {row} slipped in round {round}: the host or USB stalled, and the radio lost count")
            }
            Fate::Missed => format!("row {row} missed its round"),
        })
    });
    let printed = printer.and_then(|printer| printer.join().ok());
    let [sent, late, slipped, missed] = counts;
    if json {
        print_json(
            &json!({ "summary": { "sent": sent, "late": late, "slipped": slipped, "missed": missed } }),
        )
    } else {
        print(format!(
            "{sent} rows sent, {late} late, {slipped} slipped, {missed} missed"
        ))
    }?;
    outcome.and(printed.unwrap_or(Ok(())))
}

#[cfg(feature = "soapy")]
fn print_means(means: &crate::flowgraph::live::Means, json: bool) -> Result<()> {
    if json {
        return print_json(&json!({ "result": means }));
    }
    let round = means.round;
    print(match (means.status, &means.mean) {
        (None, _) => format!("the result of round {round} was missed"),
        (Some(_), None) => format!("round {round} was lost"),
        (Some(status), Some(mean)) => {
            let own = match means.was_counted {
                Some(true) => ", this one among them",
                Some(false) => ", but not this one",
                None => "",
            };
            format!(
                "round {round} is {status}, with {} devices{own}: {mean:.4?}",
                means.devices
            )
        }
    })
}

#[cfg(not(feature = "soapy"))]
fn on_radio(
    _settings: Settings,
    _hardware: &Path,
    _values: &Path,
    _options: ValueOptions,
    _order: Option<RowOrder>,
    _hears_means: bool,
    _json: bool,
) -> Result<()> {
    Err(super::flags::without_radios())
}
