//! `aircomp plan`.

use std::path::PathBuf;

use serde_json::json;

use super::console::{print, print_json};
use super::flags::{Common, Reception, Scenery, finite};
use crate::air::symbol_level;
use crate::error::check_range;
use crate::flowgraph::adaptation::frame::{self, FramePlan};
use crate::flowgraph::adaptation::race::{SERVER_EFFORT, SERVER_SEED};
use crate::flowgraph::chain::air_loader::AirLoader;
use crate::io::output;
use crate::study::plan::chart::{self, Frame};
use crate::study::plan::prospects::{FITTED_C0, Plan, Prospect, plan};
use crate::units::whole;
use crate::{Error, Result, Settings};

/// Choose Q, or the shortest frame, and predict the MSE and the air time
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp plan --devices 5 --antennas 4 --snr-db 10
  aircomp plan --config paper --preamble-length 20
  aircomp plan --preamble-length auto --levels 32 --dimension 480 --output short.toml --plot short.svg")]
pub struct Arguments {
    /// The most rounds to simulate for one Q; 0 uses the paper's bound alone
    #[arg(long, value_name = "N", default_value_t = SERVER_EFFORT, value_parser = whole::<u32>)]
    rounds: u32,
    /// The constant in the paper's bound
    #[arg(long, default_value_t = FITTED_C0, value_parser = finite)]
    c0: f64,
    /// Write the choice as a config. Unless --preamble-length is given, the whole frame is planned
    #[arg(long, value_name = "FILE.toml")]
    output: Option<PathBuf>,
    /// Plot error against air time, beside scheduled links. This plans the whole frame
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    scenery: Scenery,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
}

pub fn run(
    Arguments {
        rounds,
        c0,
        output,
        plot,
        scenery,
        common,
        reception,
    }: Arguments,
) -> Result<()> {
    let mut settings = scenery.settings(&common, &reception, None)?.checked()?;
    check_range("c0", c0, 0.0..=1e12)?;
    check_range("rounds", rounds, 0..=1 << 20)?;
    AirLoader::default().load(&mut settings)?;
    common
        .guard(&settings, &[])
        .claim_all(output.iter().chain(&plot))?;
    let is_whole = settings.has_auto_length()
        || (settings.preamble_length.is_none() && (output.is_some() || plot.is_some()));
    match (is_whole, rounds) {
        (true, 0) => {
            return Err(Error::setting(
                "a frame can only be planned by simulation: drop --rounds 0",
            ));
        }
        (false, _) if plot.is_some() => {
            return Err(Error::setting(
                "--plot compares frames of many lengths: use --preamble-length auto",
            ));
        }
        (false, _) if settings.held_centroids.is_some() => {
            return Err(Error::setting(
                "the centroids fix Q, so there is nothing to plan: drop --centroids, or use --preamble-length auto",
            ));
        }
        _ => tracing::info!("{}", super::simulate::describe(&settings)),
    }
    let given = settings.clone();
    let seed = settings.seed.unwrap_or(SERVER_SEED);
    settings.air = symbol_level::supported_part(&given.air);
    if settings.air != given.air && rounds > 0 {
        tracing::warn!(
            "the plan leaves out outside channels, interferers and the flaws that exist only between samples: check it with `aircomp simulate`"
        );
    }
    let format = if is_whole {
        let best_levels = || Ok(plan(&settings, c0, Some((seed, rounds)))?.1.levels);
        let frame = frame::shortest(&settings, best_levels, seed, rounds)?;
        print_frames(&common, &settings, &frame, c0)?;
        plot.iter().try_for_each(|path| {
            output::write(
                path,
                common.overwrite(),
                chart::plot(&settings, &frame)?.as_bytes(),
            )
        })?;
        frame.chosen.format
    } else {
        let (prospects, plan) = plan(&settings, c0, (rounds > 0).then_some((seed, rounds)))?;
        print_levels(&common, &prospects, &plan, rounds)?;
        settings.link().format_with(plan.levels)?
    };
    output.iter().try_for_each(|path| {
        output::write(
            path,
            common.overwrite(),
            chart::config(&given, &format)?.as_bytes(),
        )
    })
}

fn print_frames(common: &Common, settings: &Settings, frame: &FramePlan, c0: f64) -> Result<()> {
    let by_bound = plan(settings, c0, None)?.1;
    let chosen = Frame::new(settings, &frame.chosen);
    let plan = Plan::new(
        settings,
        &frame.chosen.format,
        chosen.simulated_mse,
        (by_bound.bound_levels, by_bound.bound_mse),
    )?;
    let mut tried: Vec<Frame> = frame
        .trials
        .iter()
        .map(|trial| Frame::new(settings, trial))
        .collect();
    tried.sort_by(|a, b| a.air_time_s.total_cmp(&b.air_time_s));
    if common.json {
        tried.iter().try_for_each(print_json)?;
        return print_json(
            &json!({ "summary": Plan { ok_share: Some(chosen.ok_share), reaches_target: Some(frame.reaches_target), ..plan } }),
        );
    }
    print("    L    T    Q  codewords       ms        MSE   ok %  rounds")?;
    for Frame {
        codebook,
        training_symbols,
        air_time_s,
        simulated_mse,
        ok_share,
        simulated_rounds,
    } in tried
    {
        let length = codebook.preamble_length;
        let levels = codebook.levels;
        let family = codebook.codewords.to_string();
        let air_time_ms = 1e3 * air_time_s;
        let ok_percent = 100.0 * ok_share;
        print(format!(
            "{length:5}{training_symbols:5}{levels:5}  {family:9}{air_time_ms:9.2}{simulated_mse:11.2e}{ok_percent:7.1}{simulated_rounds:8}"
        ))?;
    }
    let target = if settings.tolerance.is_some() {
        "within the tolerance"
    } else {
        "at the floor"
    };
    print(format!(
        "{} has L = {}, T = {}, Q = {} and {} codewords, with an MSE of {:.2e} and {:.1}% of rounds ok.",
        if frame.reaches_target {
            format!("The shortest frame {target}")
        } else {
            format!("No frame is {target}. The shortest that is near the best")
        },
        plan.preamble_length,
        plan.training_symbols,
        plan.levels,
        plan.codewords,
        plan.predicted_mse,
        100.0 * chosen.ok_share
    ))?;
    print_air_time(&plan)
}

fn print_levels(common: &Common, prospects: &[Prospect], plan: &Plan, rounds: u32) -> Result<()> {
    if common.json {
        prospects.iter().try_for_each(print_json)?;
        return print_json(&json!({ "summary": plan }));
    }
    print("    Q      floor      bound  simulated  rounds")?;
    for prospect in prospects {
        let simulated = prospect
            .simulated_mse
            .zip(prospect.simulated_rounds)
            .map(|(mse, rounds)| format!("{mse:11.2e}{rounds:8}"));
        print(format!(
            "{:5}{:11.2e}{:11.2e}{}",
            prospect.levels,
            prospect.floor_mse,
            prospect.bound_mse,
            simulated.unwrap_or_default()
        ))?;
    }
    if rounds > 0 {
        print(format!(
            "By simulation, Q* = {} with an MSE of {:.2e}.",
            plan.levels, plan.predicted_mse
        ))?;
    }
    print(format!(
        "By the paper's bound, Q* = {} with an MSE of {:.2e}.",
        plan.bound_levels, plan.bound_mse
    ))?;
    print_air_time(plan)
}

fn print_air_time(plan: &Plan) -> Result<()> {
    print(format!(
        "The uplink takes {:.2} ms, of which {:.2} ms is training. One device at a time would take about {:.2} ms, and multi-user MIMO {:.2} ms.",
        1e3 * plan.air_time_s,
        1e3 * plan.training_time_s,
        1e3 * plan.one_at_a_time_s,
        1e3 * plan.mu_mimo_s
    ))
}
