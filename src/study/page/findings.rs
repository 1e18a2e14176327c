//! What is amiss in a run or a capture, and what to try, as sentences.

use super::samples::Antenna;
use super::view::View;
use crate::dsp::median;
use crate::wording::{ANTENNAS, FORMAT, OFFSET, SAMPLE_RATE, SWAP_IQ};

impl View {
    /// All but the warnings, which a terminal has shown already.
    pub fn findings(&self) -> Vec<String> {
        let rounds = &self.rounds;
        let mut findings = self.faults();

        findings.extend(
            rounds
                .reasons
                .iter()
                .map(|kind| kind.sentence(rounds.summary.rounds)),
        );
        findings.extend(rounds.overload_advice());
        findings.extend(rounds.interference.describe(rounds.summary.rounds));
        findings.extend(self.why_no_round());
        findings
    }

    /// Those that the samples show by themselves.
    pub(super) fn faults(&self) -> Vec<String> {
        match &self.misreading {
            Some(advice) => vec![format!("Check the sample type: {advice}.")],
            None => on_antennas(&self.antennas()),
        }
    }

    pub(super) fn why_no_round(&self) -> Option<String> {
        let is_repetitive = self.sync.as_ref().map(|sync| sync.is_repetitive());
        let is_noise = self.survey.as_ref().is_some_and(|survey| survey.is_noise());
        Some(match is_repetitive {
            _ if self.rounds.summary.rounds > 0 => return None,
            Some(true) => format!(
                "No round was found, but something repeats as a sync does: a beacon that no device answers, a tone, or \
                 frames that are garbled. Check the devices, {SWAP_IQ} and {OFFSET}."
            ),
            _ if is_noise => "No round was found, and the samples hold only noise. Check that the devices send, and then the \
                              frequency, gains and cables."
                .into(),
            _ if !self.state.is_over() => return None,
            Some(false) => format!(
                "No round was found, and nothing looks like a sync. If the spectrum shows no signal, check the frequency, gains \
                 and cables. If it does, the signal should be 0.75 of {SAMPLE_RATE} wide; for raw IQ check {FORMAT} and {ANTENNAS}."
            ),
            None => "No round was found. `aircomp inspect` shows what a capture holds.".into(),
        })
    }
}

fn on_antennas(antennas: &[Antenna]) -> Vec<String> {
    if antennas.is_empty() {
        return Vec::new();
    }
    let typical_db = median(
        &antennas
            .iter()
            .map(|antenna| antenna.power_dbfs.unwrap_or(-400.0) as f32)
            .collect::<Vec<_>>(),
    );
    let named = |has_fault: &dyn Fn(&Antenna) -> bool, advice: &str| {
        let numbers: Vec<String> = antennas
            .iter()
            .enumerate()
            .filter(|(_, antenna)| has_fault(antenna))
            .map(|(index, _)| index.to_string())
            .collect();
        (!numbers.is_empty()).then(|| format!("Antenna {}: {advice}.", numbers.join(", ")))
    };
    let is_dead = |antenna: &Antenna| {
        antenna
            .power_dbfs
            .is_none_or(|power_db| power_db < f64::from(typical_db) - 20.0)
    };
    let has_dc = |antenna: &Antenna| {
        antenna
            .dc_dbfs
            .zip(antenna.power_dbfs)
            .is_some_and(|(dc_db, power_db)| dc_db > power_db)
    };
    let faults = [
        named(
            &is_dead,
            "dead, or far weaker than the others; check the cable and the gain",
        ),
        named(
            &|antenna| antenna.is_coarse && !is_dead(antenna),
            "so weak that its peaks take only a few of the converter's steps; raise the receive gain",
        ),
        named(&Antenna::is_clipping, "clipping; lower the receive gain"),
        named(
            &has_dc,
            &format!(
                "the DC offset is stronger than all the rest; check {FORMAT}, or raise the gain"
            ),
        ),
    ];
    faults.into_iter().flatten().collect()
}
