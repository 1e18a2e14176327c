//! Prints rounds as they end, as a table or as JSON Lines, and then the summary.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::console::{self, print, print_json};
use super::flags::Common;
use super::web::{self, WebFlags};
use crate::io::guard::Guard;
use crate::io::results::{ResultsFile, Simulated};
use crate::io::stage_archive::StagesFile;
use crate::printable::printable;
use crate::progress;
use crate::receiver::report::outcome::{Extras, Outcome};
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
    /// Also write the rounds to a .csv file, or the means to a .npy file with such a table beside it
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write each round's codebook, channel estimate, combined signal and counts for NumPy
    #[arg(long, value_name = "FILE.npz")]
    stages: Option<PathBuf>,
    #[command(flatten)]
    web: WebFlags,
}

impl Report {
    /// Asks the receiver for what this report needs. Before any work, it claims its files from the `guard`.
    pub fn prepare(
        self,
        title: String,
        common: &Common,
        settings: &mut Settings,
        guard: &mut Guard,
    ) -> Result<Reporter> {
        let overwrite = common.overwrite();
        if let Some(path) = &self.output {
            guard.claim_all(ResultsFile::paths(path)?)?;
        }
        guard.claim_all(&self.stages)?;
        if self.output.is_some() || self.stages.is_some() {
            console::outlast_a_closed_pipe();
        }
        if let Some(path) = self.stages.as_ref().filter(|path| {
            !path
                .extension()
                .is_some_and(|ending| ending.eq_ignore_ascii_case("npz"))
        }) {
            return Err(Error::setting(format!(
                "--stages {}: end the name in .npz",
                path.display()
            )));
        }
        settings.histogram |= self.histogram;
        settings.stages = self.stages.is_some();
        self.web.start(title)?;
        Ok(Reporter {
            extras: Extras::ask(&self.functions, &mut settings.histogram),

            summary: Summary::default(),
            expected_rounds: None,
            has_own_values: false,
            is_json: common.json,
            overwrite,
            output: (self.output, None),
            stages: (self.stages, None),
        })
    }
}

pub struct Reporter {
    pub summary: Summary,
    /// For a progress bar.
    pub expected_rounds: Option<u32>,
    pub has_own_values: bool,
    extras: Extras,
    is_json: bool,
    overwrite: Overwrite,
    /// Files are made with the first round, so that a run which cannot start leaves none.
    output: (Option<PathBuf>, Option<ResultsFile>),
    stages: (Option<PathBuf>, Option<StagesFile>),
}

impl Reporter {
    /// The summary is printed, and the files are closed, even when the run ends in an error.
    pub fn print_all(mut self, mut rounds: Rounds) -> Result<Summary> {
        console::stop_on_signals(&rounds.hurried_stop())?;
        let bar = self
            .expected_rounds
            .map(|rounds| progress::bar("simulating".into(), Some(rounds.into())));
        // It has to move even while one round takes minutes.
        bar.iter()
            .for_each(|bar| bar.enable_steady_tick(std::time::Duration::from_millis(250)));
        let outcome = rounds.by_ref().try_for_each(|round| {
            bar.iter().for_each(|bar| bar.inc(1));
            self.add(round?)
        });
        drop(bar);
        // A radio has to fall silent, and a recording to be closed, before the process ends.
        rounds.wind_down();
        drop(self.output.1);
        let outcome = outcome.and(self.stages.1.map_or(Ok(()), StagesFile::finish));
        let printed = match (outcome.is_ok() || self.summary.rounds > 0, self.is_json) {
            (false, _) => Ok(()),
            (true, true) => print_json(&json!({ "summary": self.summary })),
            (true, false) => print(&self.summary),
        };
        outcome.and(printed)?;

        Ok(self.summary)
    }

    fn add(&mut self, round: Round) -> Result<()> {
        let outcome = self.extras.outcome(round)?;
        if let (Some(path), file @ None) = &mut self.output {
            *file = Some(ResultsFile::create(
                path,
                self.overwrite,
                self.summary.air.clone().map(|air| Simulated {
                    air,
                    has_own_values: self.has_own_values,
                }),
            )?);
        }
        if let (Some(path), file @ None) = &mut self.stages {
            *file = Some(StagesFile::create(path, self.overwrite)?);
        }
        self.output
            .1
            .iter_mut()
            .try_for_each(|file| file.add(&outcome))?;
        self.stages
            .1
            .iter_mut()
            .try_for_each(|file| file.add(&outcome.round))?;
        if self.is_json {
            print_json(&outcome)?;
        } else {
            print_row(&outcome, self.summary.rounds == 0)?;
        }
        self.summary.add(&outcome.round);
        if let Some(monitor) = web::monitor() {
            monitor.add(&outcome.round);
        }
        Ok(())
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

fn print_row(Outcome { round, functions }: &Outcome, is_first: bool) -> Result<()> {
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
        lines += &format!("\n       {}", printable(reason));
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
