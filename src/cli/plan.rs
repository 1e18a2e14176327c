//! `aircomp plan`.

use serde_json::json;

use super::console::{print, print_json};
use super::flags::{Common, Reception, Scenery, finite};
use crate::error::check_range;
use crate::graph::planner::{SERVER_EFFORT, SERVER_SEED};
use crate::study::plan::{FITTED_C0, plan};
use crate::{Error, Result};

/// Choose Q, and predict the MSE and the air time
#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:
  aircomp plan --devices 5 --antennas 4 --air impaired --snr-db 10
  aircomp plan --config paper --preamble-length 20")]
pub struct Arguments {
    /// The most rounds to simulate for one Q; 0 uses the paper's bound alone
    #[arg(long, value_name = "N", default_value_t = SERVER_EFFORT)]
    rounds: u32,
    /// The constant in the paper's bound
    #[arg(long, default_value_t = FITTED_C0, value_parser = finite)]
    c0: f64,
    #[command(flatten)]
    scenery: Scenery,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    reception: Reception,
}

pub fn run(Arguments { rounds, c0, scenery, common, reception }: Arguments) -> Result<()> {
    let settings = scenery.settings(&common, &reception)?.checked()?;
    check_range("c0", c0, 0.0..=1e12)?;
    check_range("rounds", rounds, 0..=1 << 20)?;
    if settings.held_centroids.is_some() {
        return Err(Error::setting("the centroids fix Q, so there is nothing to plan: drop --centroids"));
    }
    tracing::info!("{}", super::simulate::describe(&settings));
    let (prospects, plan) =
        plan(&settings, c0, (rounds > 0).then_some((settings.seed.unwrap_or(SERVER_SEED), rounds)))?;
    if common.json {
        prospects.iter().try_for_each(print_json)?;
        return print_json(&json!({ "summary": plan }));
    }
    print("    Q      floor      bound  simulated  rounds")?;
    for prospect in prospects {
        let simulated =
            prospect.simulated_mse.zip(prospect.simulated_rounds).map(|(mse, rounds)| format!("{mse:11.2e}{rounds:8}"));
        print(format!(
            "{:5}{:11.2e}{:11.2e}{}",
            prospect.levels,
            prospect.floor_mse,
            prospect.bound_mse,
            simulated.unwrap_or_default()
        ))?;
    }
    if rounds > 0 {
        print(format!("By simulation, Q* = {} with an MSE of {:.2e}.", plan.levels, plan.predicted_mse))?;
    }
    print(format!("By the paper's bound, Q* = {} with an MSE of {:.2e}.", plan.bound_levels, plan.bound_mse))?;
    print(format!(
        "The uplink takes {:.2} ms, of which {:.2} ms is training. One device at a time would take about {:.2} ms.",
        1e3 * plan.air_time_s,
        1e3 * plan.training_time_s,
        1e3 * plan.one_at_a_time_s
    ))
}
