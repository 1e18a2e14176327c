//! Prints rounds as they end, as a table or as JSON Lines, and then the summary.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::console::{self, print, print_json};
use super::flags::Common;
use crate::files::results::ResultsFile;
use crate::{Error, Function, Overwrite, Result, Round, Rounds, Settings, Status, Summary};

/// Values of each round that the table shows.
const SHOWN_VALUES: usize = 3;

#[derive(Args)]
#[command(next_help_heading = "Results")]
pub struct Report {
    /// Give each value's histogram too
    #[arg(long)]
    histogram: bool,
    /// Give these too: sum, variance, min, max, median, majority, quantile:P
    #[arg(long = "function", value_name = "NAME,...", value_delimiter = ',')]
    functions: Vec<Function>,
    /// Also write the means to a .csv or .npy file
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    round: &'a Round,
    #[serde(flatten)]
    functions: Map<String, Value>,
}

impl Report {
    /// Asks the receiver for what this report needs, and refuses a taken output before any work.
    pub fn prepare(&mut self, settings: &mut Settings, overwrite: Overwrite) -> Result<()> {
        self.histogram |= settings.histogram;
        settings.histogram = self.histogram || !self.functions.is_empty();
        self.output
            .as_ref()
            .map_or(Ok(()), |path| ResultsFile::check(path, overwrite).map(drop))
    }

    /// The summary is printed even when the run ends in an error.
    pub fn print_all(&self, common: &Common, mut rounds: Rounds) -> Result<Summary> {
        console::stop_on_signals(&rounds.stop_handle())?;
        let (mut summary, mut file) = (Summary::default(), None);
        let outcome = rounds.by_ref().try_for_each(|round| {
            let mut round = round?;
            if let Some(path) = self.output.as_ref().filter(|_| file.is_none()) {
                file = Some(ResultsFile::create(path, common.overwrite())?);
            }
            file.as_mut().map_or(Ok(()), |file| file.add(&round))?;
            let functions = self.functions_of(&round)?;
            if !self.histogram {
                (round.histogram, round.shares) = (None, None);
            }
            if common.json {
                let functions = functions
                    .into_iter()
                    .map(|(function, values)| (function.to_string(), json!(values)))
                    .collect();
                print_json(&Line {
                    round: &round,
                    functions,
                })?;
            } else {
                print_row(&round, &functions, summary.rounds == 0)?;
            }
            summary.add(&round);
            Ok(())
        });
        // A radio has to fall silent, and a recording to be closed, before the process ends.
        rounds.wind_down();
        file.map_or(Ok(()), ResultsFile::finish)?;
        if outcome.is_ok() || summary.rounds > 0 {
            if common.json {
                print_json(&json!({ "summary": summary }))
            } else {
                print(&summary)
            }?;
        }
        outcome.map(|()| summary)
    }

    fn functions_of(&self, round: &Round) -> Result<Vec<(Function, Vec<f64>)>> {
        let Some(histogram) = &round.histogram else {
            return Ok(Vec::new());
        };
        if self.functions.contains(&Function::Majority) && histogram.splits_votes() {
            return Err(Error::setting(
                "majority needs each choice to be a level, or its votes are split: send with --range 0,C-1 --levels C",
            ));
        }
        let refuse = || {
            Error::setting(
                "--function needs plain scalar values: it does not work with --centroids or --weighted",
            )
        };
        self.functions
            .iter()
            .map(|&function| Ok((function, histogram.apply(function).ok_or_else(refuse)?)))
            .collect()
    }
}

fn first_values(values: &[f64]) -> String {
    let plain = |value: &f64| *value == 0.0 || (1e-3..1e3).contains(&value.abs());
    let number = |value: &f64| {
        if plain(value) {
            format!("{value:8.4}")
        } else if value.abs() < 1.0 {
            format!("{value:8.1e}")
        } else {
            format!("{value:8.1}")
        }
    };
    let shown: Vec<String> = values.iter().take(SHOWN_VALUES).map(number).collect();
    format!(
        "{}{}",
        shown.join(" "),
        if values.len() > SHOWN_VALUES {
            " …"
        } else {
            ""
        }
    )
}

fn print_row(round: &Round, functions: &[(Function, Vec<f64>)], is_first: bool) -> Result<()> {
    if is_first {
        let truth = if round.truth.is_some() {
            format!("{:26}truth{:25}MSE", "", "")
        } else {
            String::new()
        };
        print(format!(
            "round  status   devices     Q  SNR dB    mean{truth}"
        ))?;
    }
    let levels = round
        .levels
        .map(|levels| levels.to_string())
        .unwrap_or_default();
    let snr = round
        .snr_db
        .map(|snr_db| format!("{snr_db:.1}"))
        .unwrap_or_default();
    let mean = round.mean.as_deref().map(first_values).unwrap_or_default();
    let truth = round
        .truth
        .as_ref()
        .map(|truth| first_values(&truth.mean))
        .unwrap_or_default();
    let mse = round
        .mse()
        .map(|mse| format!("{mse:.1e}"))
        .unwrap_or_default();
    let mut lines = format!(
        "{:5}  {:7}  {:7}  {levels:>4}  {snr:>6}  {mean:28}  {truth:28}    {mse}",
        round.round, round.status, round.devices
    )
    .trim_end()
    .to_owned();
    if let Some(reason) = &round.reason {
        lines += &format!("\n       {}", console::printable(reason));
    }
    if let Some(errors) = round
        .std_error
        .as_ref()
        .filter(|_| round.status == Status::Suspect)
    {
        lines += &format!("\n{:>37}  {}", "std error", first_values(errors));
    }
    for (function, values) in functions {
        lines += &format!("\n{:>37}  {}", function.to_string(), first_values(values));
    }
    for (slot, counts) in round
        .histogram
        .iter()
        .flat_map(|histogram| histogram.counts().iter().enumerate().take(SHOWN_VALUES))
    {
        lines += &format!(
            "\n       histogram {slot}: {}",
            counts
                .iter()
                .map(u16::to_string)
                .collect::<Vec<_>>()
                .join(" ")
        );
    }
    print(lines)
}
