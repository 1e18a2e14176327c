//! Puts several radios on one time, from the pulse per second that they share.

use std::time::{Duration, Instant};

use super::unit::Unit;
use crate::Result;

const PPS: Option<&str> = Some("PPS");
const MAX_WAIT: Duration = Duration::from_millis(2500);
/// Some drivers refuse to transmit at times that are not positive.
const START_NS: i64 = 10_000_000_000;

/// Sets every radio just after one pulse, so that all latch the time at the next, and checks that they did.
pub fn align_on_pps(units: &[Unit]) -> Result<()> {
    let Some(first) = units.first() else {
        return Ok(());
    };
    for unit in units {
        if !unit
            .device
            .has_hardware_time(PPS)
            .map_err(|cause| unit.error(cause))?
        {
            return Err(unit
                .error("its driver has no PPS input, so it cannot be aligned with other radios"));
        }
    }
    let before = first.time_ns(PPS)?;
    wait_for_pulse(first, |pulse_ns| pulse_ns != before)?;
    for unit in units {
        unit.device
            .set_hardware_time(PPS, START_NS)
            .map_err(|cause| unit.error(cause))?;
    }
    // The register of the last pulse is sure to hold the new time only one pulse later still.
    wait_for_pulse(first, |pulse_ns| {
        (START_NS + 1..START_NS + 1_500_000_000).contains(&pulse_ns)
    })?;
    for unit in units {
        // A pulse can fall between the two readings.
        let differs = || Result::Ok(first.time_ns(PPS)?.abs_diff(unit.time_ns(PPS)?) > 1000);
        if differs()? && differs()? {
            return Err(unit
                .error("its time did not align with the first radio's: check that both get the same PPS and 10 MHz"));
        }
    }
    Ok(())
}

fn wait_for_pulse(unit: &Unit, is_awaited: impl Fn(i64) -> bool) -> Result<()> {
    let started = Instant::now();
    let mut polls = 0;
    while !is_awaited(unit.time_ns(PPS)?) {
        polls += 1;
        // A busy host is no reason to blame the cable.
        if started.elapsed() > MAX_WAIT && polls > 100 {
            return Err(unit.error("no PPS arrives: check the cable and time_source"));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
