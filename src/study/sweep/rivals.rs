//! The air time that scheduled links would need for a sweep's point. It follows from the totals, so no journal holds it.

use super::description::{Link, Measure, Point, Sweep};
use super::trials::Totals;
use crate::Result;
use crate::flowgraph::chain::device::default_values;
use crate::study::plan::air_time::{MuMimo, one_at_a_time_s, polled_devices};
use crate::waveform::format::Format;

/// The rounds of values that their variance is taken from.
const ROUNDS: u32 = 20;

#[derive(Debug, Clone, Copy)]
pub struct Rivals {
    pub mu_mimo_s: f64,
    /// The smallest sample of the devices that gives the point's MSE, and its time by multi-user MIMO.
    pub polled_devices: usize,
    pub polling_s: f64,
}

/// Between the devices, for one value.
fn variance_of_values(point: &Point, format: &Format) -> Result<f64> {
    let values = default_values(&point.settings, 0);
    let mut variance = 0.0;
    for round in 0..ROUNDS {
        // Half the squared difference of two devices' values.
        let [one, other] = [values(round, 0, format)?, values(round, 1, format)?];
        let pairs = one.iter().flatten().zip(other.iter().flatten());
        variance += pairs.map(|(a, b)| (a - b).powi(2) / 2.0).sum::<f64>();
    }
    Ok(variance / f64::from(ROUNDS) / format.dimension as f64)
}

impl Rivals {
    /// `None` where the point has no fixed frame, or no MSE.
    pub fn of(sweep: &Sweep, point: &Point, totals: &Totals) -> Result<Option<Self>> {
        let has_mse = sweep.description.measure == Measure::Mse && totals.measured > 0;
        if !has_mse || totals.air_times_s.is_none() || point.extras.link == Link::PreEqualized {
            return Ok(None);
        }
        let settings = &point.settings;
        let format = settings.link().format()?;
        let devices = settings.devices;
        let variance = variance_of_values(point, &format)?;
        let polled_devices = polled_devices(
            devices,
            totals.mean(),
            variance,
            totals.floor() * devices as f64,
        );
        let mu_mimo = MuMimo::on_channels_of(settings)?;
        let turn_s = one_at_a_time_s(settings, &format) / devices as f64;
        let time_s = |devices: usize| {
            mu_mimo
                .time_s(devices, &format)
                .min(turn_s * devices as f64)
        };
        Ok(Some(Self {
            mu_mimo_s: time_s(devices),
            polled_devices,
            polling_s: time_s(polled_devices),
        }))
    }
}
