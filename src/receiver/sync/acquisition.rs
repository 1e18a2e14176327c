//! Frame acquisition under interference.
//!
//! The first search is the preamble detector on the raw samples, and runs all the time. Where [`Activity`] sees
//! something and that finds no frame, a second search runs on a window of the samples: with tones cancelled, and
//! with the antennas multiplied by R⁻¹,  the inverse of the interference's covariance.

use num_complex::Complex32;

use super::activity::Activity;
use super::dc_offsets::means;
use super::preamble_detector::{Finding, PreambleDetector};
use crate::dsp::Grid;
use crate::dsp::hermitian::noise_ceiling;
use crate::dsp::interleaved::{centred, project_out, total_energy};
use crate::dsp::kernels::energy;
use crate::dsp::sample_buffer::SampleBuffer;
use crate::receiver::FEW_ANTENNAS;
use crate::receiver::noise::direction::{Direction, MAX_BEAMS, Sharing, cell_powers};
use crate::receiver::noise::tones::ToneCanceller;
use crate::waveform::header::Unreadable;
use crate::waveform::preamble::Link;

/// Windows overlap by half: more than a preamble (640 samples) and the hops that the detector needs around it.
const WINDOW_SAMPLES: i64 = 2048;
const WINDOW_STEP: i64 = WINDOW_SAMPLES / 2;
/// How far before the first sign of activity a window starts: the five periods of a sync, and one more.
const LEAD_SAMPLES: i64 = 384;
/// Diagonal loading, against the mean eigenvalue. Directions 17 dB below that are mostly noise, and are not raised.
const LOADING: f32 = 0.02;
/// The stretch may hold devices that are nearly as strong as the interferer, and a power iteration is then slow.
const REFINEMENTS: usize = 3;
/// R is estimated over so many: few enough to lie inside a burst of interference, and enough to show its direction.
const STRETCH_SAMPLES: usize = 128;

pub struct Acquisition {
    state: State,
    second_detector: PreambleDetector,
    canceller: ToneCanceller,
}

/// Where a search stands.
#[derive(Clone)]
pub struct State {
    detector: PreambleDetector,
    activity: Activity,
    /// The latest hop, outside any known frame, in which there was activity.
    last_activity: Option<i64>,
    /// The start of the next window for the second search.
    window: Option<i64>,
    /// A damaged header, held back until the second search has failed too.
    unreadable: Option<Unreadable>,
    /// No frame that is still to be found starts before this.
    earliest_start: Option<i64>,
    /// The start of a window on the frame that is expected next. It goes ahead of any earlier ones.
    expected_window: Option<i64>,
}

impl State {
    /// Where the second search looks next, if it is called for.
    fn next_window(&self) -> Option<i64> {
        let start = self.window?;
        Some(
            self.expected_window
                .map_or(start, |expected| start.max(expected)),
        )
    }

    /// Notes activity in the hop that starts at `hop`, and opens a window on it unless one is open.
    fn note_activity(&mut self, hop: i64) {
        let start = hop - LEAD_SAMPLES;
        self.last_activity = Some(hop);
        self.window.get_or_insert(
            self.earliest_start
                .map_or(start, |earliest| start.max(earliest)),
        );
    }

    /// Moves on from the window at `start`, for as long as there was activity.
    fn pass_window(&mut self, start: i64) {
        self.expected_window = None;
        if self.window == Some(start) {
            self.window =
                Some(start + WINDOW_STEP).filter(|&next| self.last_activity >= Some(next));
        }
    }

    /// The damaged header that was held back, unless a window that was put off may yet mend it.
    fn give_up(&mut self) -> Option<Finding> {
        let is_behind = self
            .window
            .is_some_and(|start| start + WINDOW_SAMPLES <= self.detector.reach());
        self.unreadable
            .take_if(|_| !is_behind)
            .map(Finding::Unreadable)
    }
}

impl Default for Acquisition {
    fn default() -> Self {
        let state = State {
            detector: PreambleDetector::new(Link::Uplink),
            activity: Activity::default(),
            last_activity: None,
            window: None,
            unreadable: None,
            earliest_start: None,
            expected_window: None,
        };
        Self {
            state,
            second_detector: PreambleDetector::new(Link::Uplink),
            canceller: ToneCanceller::default(),
        }
    }
}

impl Acquisition {
    /// Starts afresh, as after a gap.
    pub fn restart_at(&mut self, sample: i64) {
        self.state.detector.restart_at(sample);
        self.state.window = None;
        self.state.earliest_start = Some(sample);
        self.state.last_activity = None;
        self.state.expected_window = None;
    }

    /// The same for samples that have changed, so that their DC offsets have too.
    pub fn forget_and_restart_at(&mut self, sample: i64) {
        self.state.detector.forget_and_restart_at(sample);
        self.state.activity = Activity::default();
        self.state.unreadable = None;
        self.restart_at(sample);
    }

    /// Where the hop starts that the first search has reached.
    pub fn position(&self) -> i64 {
        self.state.detector.newest_hop()
    }

    /// Has the second search look at `sample` first. If a frame is there, the windows before it are spared.
    pub fn expect_frame_at(&mut self, sample: i64) {
        self.state.expected_window = Some(sample - LEAD_SAMPLES);
    }

    /// Goes on from `sample`, inside a frame that lasts until `end`.
    pub fn pass_frame(&mut self, sample: i64, end: i64) {
        self.restart_at(sample);
        self.state.detector.expect_traffic_until(end);
        self.state.unreadable = None;
    }

    /// A copy of the state, so that a seek can be undone.
    pub fn mark(&self) -> State {
        self.state.clone()
    }

    pub fn return_to(&mut self, mark: State) {
        self.state = mark;
    }

    pub fn dc_offsets(&self) -> &[Complex32] {
        self.state.detector.dc_offsets()
    }

    pub fn oldest_needed(&self) -> i64 {
        let oldest = self.state.detector.oldest_needed() - LEAD_SAMPLES;
        self.state.window.map_or(oldest, |start| start.min(oldest))
    }

    /// The next finding whose header ends before `limit`. With `is_last`, no more samples will follow.
    pub fn search(&mut self, buffer: &SampleBuffer, limit: i64, is_last: bool) -> Option<Finding> {
        loop {
            let next = self.state.next_window();
            let is_due =
                next.is_some_and(|start| start + WINDOW_SAMPLES <= self.state.detector.reach());
            if is_due || !self.state.detector.advance(buffer, limit) {
                let is_ending = is_last && limit >= buffer.end();
                let start = next.filter(|start| {
                    is_ending || (is_due && start + WINDOW_SAMPLES <= limit.min(buffer.end()))
                })?;
                self.state.pass_window(start);
                match self
                    .search_again(buffer, start)
                    .or_else(|| self.state.give_up())
                {
                    None => continue,
                    finding => return finding,
                }
            }
            let finding = self.state.detector.examine_newest(buffer);
            let hop = self.state.detector.newest_hop();
            let is_damaged = matches!(finding, Some(Finding::Unreadable(Unreadable::Damaged)));
            // Activity that the open window covers changes nothing.
            if self
                .state
                .window
                .is_none_or(|start| hop >= start + WINDOW_STEP)
                && let Some(schmidl_cox) = self.state.detector.idle_schmidl_cox()
                && (self.state.activity.observe(buffer, schmidl_cox) || is_damaged)
            {
                self.state.note_activity(hop);
            }
            match finding {
                Some(_) if is_damaged && self.state.window.is_some() => {
                    self.state.unreadable = Some(Unreadable::Damaged)
                }
                Some(finding) => return Some(finding),
                None => {}
            }
        }
    }

    /// The second search, on a few of the antennas.
    fn search_again(&mut self, buffer: &SampleBuffer, start: i64) -> Option<Finding> {
        let start = start.max(buffer.start());
        // The canceller needs 512 samples, and `means` a multiple of four.
        let count = usize::try_from(WINDOW_SAMPLES.min(buffer.end() - start))
            .ok()
            .filter(|&count| count >= 512)?
            / 4
            * 4;
        let all_antennas = buffer.antennas();
        let step = all_antennas.div_ceil(FEW_ANTENNAS);
        let antennas = all_antennas.div_ceil(step);
        let mut samples = buffer.slice(start, count);
        if step > 1 {
            let instants = samples.chunks_exact(all_antennas);
            samples = instants
                .flat_map(|instant| instant.iter().step_by(step))
                .copied()
                .collect();
        }
        let peak = samples
            .iter()
            .fold(f32::MIN_POSITIVE, |peak, sample| peak.max(sample.re.abs()));
        let samples = centred(&samples, &means(&samples, antennas), peak.recip());
        let mut cleaned = samples.clone();
        let has_tones = !self
            .canceller
            .cancel(&mut cleaned, antennas, None)
            .is_empty();
        let quietest = stretches(&cleaned, antennas).fold(f32::MAX, |least, own| least.min(own.0));
        let scale =
            f64::from(peak).powi(2) * all_antennas as f64 / (STRETCH_SAMPLES * antennas) as f64;
        self.state.activity.calibrate(f64::from(quietest) * scale);
        if has_tones && let found @ Some(_) = self.search_in(start, cleaned.clone(), antennas) {
            return found;
        }
        // A hopping tone, or a short burst with a line spectrum such as Wi-Fi's preamble, is only smeared by the canceller.
        let found = self.search_nulled(start, &samples, antennas);
        found.or_else(|| has_tones.then(|| self.search_nulled(start, &cleaned, antennas))?)
    }

    /// Searches R⁻¹y. R is of a stretch that is likely to hold the interferer and little else: the quietest for
    /// one that is on throughout, and the loudest for a burst.
    fn search_nulled(
        &mut self,
        start: i64,
        samples: &[Complex32],
        antennas: usize,
    ) -> Option<Finding> {
        let by_energy = |a: &(f32, _), b: &(f32, _)| a.0.total_cmp(&b.0);
        // One antenna can null nothing.
        if antennas == 1 {
            return None;
        }
        let quietest = stretches(samples, antennas).min_by(by_energy)?.1;
        let loudest = stretches(samples, antennas).max_by(by_energy)?.1;
        [quietest, loudest]
            .into_iter()
            .find_map(|stretch| self.search_in(start, nulled(samples, stretch, antennas), antennas))
    }

    fn search_in(
        &mut self,
        start: i64,
        samples: Vec<Complex32>,
        antennas: usize,
    ) -> Option<Finding> {
        let window = SampleBuffer::of(antennas, start, samples);
        self.second_detector.forget_and_restart_at(start);
        let mut findings = std::iter::from_fn(|| self.second_detector.search(&window, i64::MAX));
        findings.find(|finding| !matches!(finding, Finding::Unreadable(Unreadable::Damaged)))
    }
}

/// Each stretch of `samples`, with its energy.
fn stretches(samples: &[Complex32], antennas: usize) -> impl Iterator<Item = (f32, &[Complex32])> {
    samples
        .chunks_exact(STRETCH_SAMPLES * antennas)
        .map(|stretch| (total_energy(stretch) as f32, stretch))
}

/// R⁻¹y for the `samples` y, with the R of one `stretch` of them: its strongest directions, over white noise.
fn nulled(samples: &[Complex32], stretch: &[Complex32], antennas: usize) -> Vec<Complex32> {
    let mut rest = Grid::of_samples(antennas, stretch);
    let load = LOADING * energy(rest.rows()).sum() / antennas as f32;
    let mut earlier = Vec::new();
    let mut sources = Vec::new();
    let mut floor = energy(rest.rows()).sum() / antennas as f32;
    for dimensions in (2..=antennas).rev().take(MAX_BEAMS) {
        let mut direction = Direction::strongest(&rest, &cell_powers(&rest), &earlier);
        for _ in 0..REFINEMENTS {
            direction = direction.refined(&rest, &earlier, Sharing::AllLanes, |_| {});
        }
        let power = energy(&direction.series).sum();
        direction.remove_from(&mut rest);
        let others = energy(rest.rows()).sum() / (dimensions - 1) as f32;
        if power <= others * noise_ceiling(dimensions, STRETCH_SAMPLES) {
            break;
        }
        floor = others;
        earlier.extend(&direction.steering);
        sources.push((direction.gains(), power));
    }

    let mut samples = samples.to_vec();
    for (direction, power) in sources {
        project_out(
            &mut samples,
            &direction,
            1.0 - (floor + load) / (power + load),
        );
    }
    samples
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::sync::test_air::{
        Air, CFO_CYCLES, FRAME_SAMPLES, START, assert_is_the_frame,
    };
    use crate::waveform::preamble::PREAMBLE_SAMPLES;

    /// Half a subcarrier from any of the frame's, where it leaks most.
    const TONE_CYCLES: f64 = CFO_CYCLES + 7.5 / 64.0;

    /// It passes each frame that it finds, as the uplink sync does.
    fn findings(mut acquisition: Acquisition, air: &Air) -> Vec<Finding> {
        let buffer = air.buffer();
        let next = || {
            let finding = acquisition.search(&buffer, i64::MAX, true)?;
            if let Finding::Preamble(arrival) = &finding {
                let start = arrival.start_sample;
                acquisition.pass_frame(start + PREAMBLE_SAMPLES as i64, start + FRAME_SAMPLES);
            }
            Some(finding)
        };
        std::iter::from_fn(next).collect()
    }

    fn assert_only_the_second_search_finds_the_frame(air: &Air) {
        let first = air.detect(Link::Uplink);
        assert!(
            !first
                .iter()
                .any(|finding| matches!(finding, Finding::Preamble(_))),
            "{first:?}"
        );
        assert_is_the_frame(&findings(Acquisition::default(), air), CFO_CYCLES);
    }

    fn frame_under_a_tone(antennas: usize) -> Air {
        Air::noise(antennas)
            .with_frame(Link::Uplink, CFO_CYCLES)
            .with_tone(TONE_CYCLES, 25.0)
    }

    #[test]
    fn a_frame_in_clear_air_is_found_once() {
        for antennas in [1, 4, 12] {
            let air = Air::noise(antennas).with_frame(Link::Uplink, CFO_CYCLES);
            assert_is_the_frame(&findings(Acquisition::default(), &air), CFO_CYCLES);
        }
    }

    #[test]
    fn a_frame_is_found_under_a_tone() {
        // One antenna can null nothing, so only the canceller helps it.
        for antennas in [1, 4] {
            assert_only_the_second_search_finds_the_frame(&frame_under_a_tone(antennas));
        }
    }

    #[test]
    fn a_frame_is_found_under_a_burst_from_another_direction() {
        for antennas in [2, 4, 12] {
            let air = Air::noise(antennas).with_frame(Link::Uplink, CFO_CYCLES);
            assert_only_the_second_search_finds_the_frame(
                &air.with_burst(START - 100..START + 800, 20.0),
            );
        }
    }

    #[test]
    fn nothing_is_found_in_noise_a_spur_or_a_burst() {
        for antennas in [1, 4] {
            for air in [
                Air::noise(antennas),
                Air::noise(antennas).with_tone(TONE_CYCLES, 25.0),
                Air::noise(antennas).with_tone(7.0 / 64.0, 0.0),
                Air::noise(antennas).with_burst(START..START + 900, 20.0),
            ] {
                let found = findings(Acquisition::default(), &air);
                assert!(found.is_empty(), "{antennas}: {found:?}");
            }
        }
    }

    #[test]
    fn a_frame_that_comes_before_it_is_expected_is_still_found() {
        let mut acquisition = Acquisition::default();
        acquisition.expect_frame_at(START + 2000);
        assert_is_the_frame(&findings(acquisition, &frame_under_a_tone(1)), CFO_CYCLES);
    }

    #[test]
    fn the_second_search_does_not_look_back_past_a_restart() {
        let air = frame_under_a_tone(1);
        let restarted_at = |sample: i64| {
            let mut acquisition = Acquisition::default();
            acquisition.restart_at(sample);
            findings(acquisition, &air)
        };
        assert_is_the_frame(&restarted_at(START - 200), CFO_CYCLES);
        let found = restarted_at(START + 100);
        assert!(
            !found
                .iter()
                .any(|finding| matches!(finding, Finding::Preamble(_))),
            "{found:?}"
        );
    }

    #[test]
    fn a_header_that_neither_search_can_read_is_reported_once() {
        let air = Air::noise(2).with_headerless_frame();
        let found = findings(Acquisition::default(), &air);
        assert!(
            matches!(found[..], [Finding::Unreadable(Unreadable::Damaged)]),
            "{found:?}"
        );
    }
}
