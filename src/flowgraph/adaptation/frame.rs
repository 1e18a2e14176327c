//! Finds the shortest frame that is as good as a generous one, by simulating the candidates.

use super::levels::CANDIDATES;
use super::race::{FIRST_HEAT_ROUNDS, Score, extend};
use crate::dsp::CARRIERS;
use crate::dsp::threads::on_all_cores;
use crate::progress;
use crate::receiver::choice::{Receiver, Trait};
use crate::waveform::auto::Levels;
use crate::waveform::codebook::Codewords;
use crate::waveform::format::{
    ALLOWED_TRAINING_SYMBOLS, Format, default_training_symbols, is_crowd,
};
use crate::waveform::preamble::frame_samples;
use crate::waveform::spread;
use crate::{Result, Settings};

const LENGTHS: [usize; 20] = [
    1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 32, 40, 50, 64, 80, 100,
];
/// The default L, and longer ones that are tried while each takes [`WORTHWHILE_GAIN`] off the MSE.
const GENEROUS_LENGTHS: [usize; 3] = [25, 50, 100];
const WORTHWHILE_GAIN: f64 = 0.25;
/// Each shorter training that is tried has this share of the last one's symbols.
const TRAINING_STEP: f64 = 0.85;
/// A shorter training is tried with the best L so far, and with the next two, which may make up for it.
const LENGTHS_A_TRAINING: usize = 3;
/// So many steps above the least training that survives a first heat, the training no longer limits a frame.
const SPARE_TRAINING_STEPS: usize = 2;
/// A frame that would save less than this share of the air time is not worth a race.
const MIN_SHORTENING: f64 = 0.04;
/// Against a perfect link in the same rounds, or against the generous frame where that falls short too.
const FLOOR_MARGIN: f64 = 1.04;
const GENEROUS_MARGIN: f64 = 1.08;
/// The share of rounds that may fail to be `ok`, beyond the generous frame's.
const MAX_DOUBTED: f64 = 0.012;
/// A Q is tried for a tolerance if quantization takes no more than this share of its square.
const MAX_FLOOR_SHARE: f64 = 0.9;
/// Later blocks fare as these do.
const SIMULATED_BLOCKS: usize = 4;
/// The effort is given in rounds of one block from this many devices. Larger rounds get fewer, down to the second.
const EFFORT_DEVICES: f64 = 10.0;
const MIN_ROUNDS: u32 = 32;
/// Heats double up to this length, so that a frame which has failed is soon stopped.
const MAX_HEAT_ROUNDS: u32 = 16;
/// It is rare errors that take many rounds to measure. Where no round is `ok`, this share of the rounds will do.
const COMMON_ERRORS_SHARE: f64 = 0.25;
/// Common errors of two frames are taken to differ only beyond so many standard errors.
const SIGNIFICANT_ERRORS: f64 = 2.0;

#[derive(Debug, Clone)]
pub struct Trial {
    pub format: Format,
    pub score: Score,
}

pub struct FramePlan {
    pub chosen: Trial,
    /// Whether it is at the floor, or within the tolerance. If not, no frame that was tried did much better.
    pub reaches_target: bool,
    pub trials: Vec<Trial>,
}

/// What a frame has to achieve.
struct Bar {
    mse: f64,
    doubted_share: f64,
    /// The generous frame's score. Every other frame meets the same rounds.
    reference: Score,
}

impl Bar {
    fn rounds(&self) -> u32 {
        self.reference.rounds() as u32
    }

    /// Enough to rule a frame out.
    fn heat_rounds(&self) -> u32 {
        if self.reference.has_common_errors() {
            FIRST_HEAT_ROUNDS / 2
        } else {
            FIRST_HEAT_ROUNDS
        }
    }

    /// Common errors will go on as they began, so the mean of n of N rounds has the standard error σ·√(1/n − 1/N). Rare ones
    /// may not come again, so the rest of the rounds are then taken to be as good as a perfect link's, unless this is plainly hopeless.
    fn may_be_cleared_by(&self, score: &Score) -> bool {
        let done = (score.rounds() as f64 / f64::from(self.rounds())).min(1.0);
        if self.reference.has_common_errors() {
            let standard_error =
                self.reference.scatter() * ((1.0 - done) / score.rounds() as f64).sqrt();
            return score.mse() <= self.mse + SIGNIFICANT_ERRORS * standard_error;
        }
        self.reference.perfect_mse() + done * (score.mse() - score.perfect_mse()) <= self.mse
            && done * score.doubted_share() <= self.doubted_share
            && score.hopeful_mse() < 2.0 * self.mse
    }
}

/// For the Q of `settings`, or else for those that suit its tolerance, or else for `default_levels`.
pub fn shortest(
    settings: &Settings,
    default_levels: impl FnOnce() -> Result<usize>,
    seed: u64,
    effort: u32,
) -> Result<FramePlan> {
    let link = settings.link();
    let range = settings.range.unwrap_or_default();
    let suits = |levels: &usize| {
        settings.tolerance.is_some_and(|error| {
            range.floor_mse(*levels, settings.devices) <= MAX_FLOOR_SHARE * error * error
        })
    };
    let fixed = link
        .centroids
        .as_ref()
        .map(|centroids| centroids.len())
        .or(link.levels);
    let mut levels = fixed.into_iter().chain(
        CANDIDATES
            .into_iter()
            .filter(|levels| fixed.is_none() && suits(levels))
            .take(2),
    );
    let progress = progress::bar(
        format!("planning the frame at {} dB", settings.snr_db),
        None,
    );
    let mut search = Search {
        settings,
        seed,
        effort,
        trials: Vec::new(),
        progress,
    };
    let mut for_levels = |levels: usize| on_all_cores(|| search.for_levels(levels));
    let mut best = for_levels(levels.next().map_or_else(default_levels, Ok)?)?;
    for levels in levels {
        let next = for_levels(levels)?;
        let is_better = if next.1 && best.1 {
            frame_samples(&next.0.format) < frame_samples(&best.0.format)
        } else {
            next.0.score.mse() < best.0.score.mse() && !best.1
        };
        best = if is_better { next } else { best };
    }
    Ok(FramePlan {
        chosen: best.0,
        reaches_target: best.1,
        trials: search.trials,
    })
}

/// `settings` with the frame of `format` fixed.
pub fn with_frame(settings: &Settings, format: &Format) -> Settings {
    let mut settings = settings.clone();
    settings.preamble_length = Some(format.codebook.preamble_length);
    settings.levels = Some(Levels::Fixed(format.codebook.levels));
    settings.codewords = Some(format.codebook.codewords);
    settings.training_symbols = Some(format.training_symbols);
    settings
}

/// The tolerance's, or else the floor as it was in the rounds of `score`.
fn target_mse(settings: &Settings, score: &Score) -> f64 {
    settings
        .tolerance
        .map_or(FLOOR_MARGIN * score.perfect_mse(), |error| error * error)
}

/// The highest MSE that counts as no worse than that of `score`.
fn near_the_best(score: &Score) -> f64 {
    let standard_error = score.scatter() * (2.0 / score.rounds() as f64).sqrt();
    let chance = f64::from(score.has_common_errors()) * SIGNIFICANT_ERRORS * standard_error;
    GENEROUS_MARGIN * score.mse() + chance
}

struct Search<'a> {
    settings: &'a Settings,
    seed: u64,
    effort: u32,
    trials: Vec<Trial>,
    progress: indicatif::ProgressBar,
}

impl Search<'_> {
    /// The shortest, and whether it reaches the target.
    fn for_levels(&mut self, levels: usize) -> Result<(Trial, bool)> {
        let mut best = self.generous(levels)?;
        let target = target_mse(self.settings, &best.score);
        let is_reached = best.score.mse() <= target;
        let bar = &Bar {
            mse: if is_reached {
                target
            } else {
                near_the_best(&best.score)
            },
            doubted_share: best.score.doubted_share() + MAX_DOUBTED,
            reference: best.score.clone(),
        };
        let generous = best.format;
        let trainings = self.hopeful_trainings(&generous, bar)?;
        // The codewords are chosen first. They get a training with some to spare, and failing that the generous one.
        let ample = trainings.get(SPARE_TRAINING_STEPS).copied();
        for training in ample.into_iter().chain([generous.training_symbols]) {
            // Longer codewords than the generous ones gain too little, and take longest to decode.
            let lengths = LENGTHS
                .into_iter()
                .filter(|&length| length <= generous.codebook.preamble_length);
            let formats =
                Vec::from_iter(lengths.flat_map(|length| self.format(length, levels, training)));
            let shorter = self.hopeful(formats, &generous, bar)?;
            if let Some(trial) = self.first_to_clear(shorter, bar)? {
                best = trial;
                break;
            }
        }
        // Less training never makes a shorter codeword work.
        let lengths = LENGTHS
            .into_iter()
            .filter(|&length| length >= best.format.codebook.preamble_length)
            .take(LENGTHS_A_TRAINING);
        let max_samples = (1.0 - MIN_SHORTENING) * frame_samples(&best.format) as f64;
        let mut less_trained = Vec::new();
        for length in lengths {
            let formats = trainings
                .iter()
                .flat_map(|&training| self.format(length, levels, training));
            let formats = Vec::from_iter(
                formats.filter(|format| frame_samples(format) as f64 <= max_samples),
            );
            less_trained.extend(self.hopeful(formats, &best.format, bar)?);
        }
        less_trained.sort_by_key(frame_samples);
        let best = self.first_to_clear(less_trained, bar)?.unwrap_or(best);
        Ok((best, is_reached))
    }

    /// The shorter trainings that may be enough, shortest first. The generous codewords leave no other cause for a failure.
    fn hopeful_trainings(&mut self, generous: &Format, bar: &Bar) -> Result<Vec<usize>> {
        if self.settings.training_symbols.is_some() {
            return Ok(Vec::new());
        }
        let next = |&symbols: &usize| {
            let fewer = (symbols as f64 * TRAINING_STEP) as usize;
            Some(fewer.max(*ALLOWED_TRAINING_SYMBOLS.start())).filter(|&fewer| fewer < symbols)
        };
        let trainings = std::iter::successors(next(&generous.training_symbols), next);
        let formats = trainings.map(|training_symbols| Format {
            training_symbols,
            ..*generous
        });
        let hopeful = self.hopeful(formats, generous, bar)?;
        Ok(Vec::from_iter(
            hopeful.iter().map(|format| format.training_symbols),
        ))
    }

    /// The `formats` that are shorter than the `generous` one, from the shortest that survives a first heat.
    /// That is found by bisection, since a hopeless frame takes longest to decode.
    fn hopeful(
        &mut self,
        formats: impl IntoIterator<Item = Format>,
        generous: &Format,
        bar: &Bar,
    ) -> Result<Vec<Format>> {
        let mut formats = Vec::from_iter(formats);
        formats.retain(|format| frame_samples(format) < frame_samples(generous));
        formats.sort_by_key(frame_samples);
        let mut open = 0..formats.len();
        while !open.is_empty() {
            let middle = open.start.midpoint(open.end);
            match self.run_against(formats[middle], bar, bar.heat_rounds())? {
                Some(_) => open.end = middle,
                None => open.start = middle + 1,
            }
        }
        Ok(formats.split_off(open.start))
    }

    fn first_to_clear(&mut self, formats: Vec<Format>, bar: &Bar) -> Result<Option<Trial>> {
        let trials = formats
            .into_iter()
            .map(|format| self.run_against(format, bar, bar.rounds()));
        trials.filter_map(Result::transpose).next().transpose()
    }

    /// The best of a few long frames. A crowd's has no training, and orthogonal codewords.
    fn generous(&mut self, levels: usize) -> Result<Trial> {
        let Settings {
            devices,
            antennas,
            training_symbols,
            codewords,
            receiver,
            ..
        } = *self.settings;
        let training = training_symbols.unwrap_or(if receiver == Receiver::Energy {
            0
        } else {
            default_training_symbols(devices)
        });
        let min_length = if training == 0 && codewords.is_none_or(|family| family == Codewords::Dft)
            || codewords == Some(Codewords::Dft)
        {
            levels
        } else {
            1
        };
        let mut best =
            self.run_whole(self.format(GENEROUS_LENGTHS[0].max(min_length), levels, training)?)?;
        let settings = self.settings;
        let is_enough = |trial: &Trial| trial.score.mse() <= target_mse(settings, &trial.score);
        if training > 0
            && training_symbols.is_none()
            && is_crowd(devices, antennas)
            && receiver == Receiver::Auto
        {
            let crowd = self
                .format(levels, levels, 0)
                .and_then(|format| self.run_whole(format))?;
            if is_enough(&crowd) || crowd.score.mse() < best.score.mse() {
                return Ok(crowd);
            }
        }
        let longer: Vec<Format> = GENEROUS_LENGTHS[1..]
            .iter()
            .filter(|&&length| length > min_length)
            .flat_map(|&length| self.format(length, levels, training))
            .collect();
        for format in longer {
            let bar = &Bar {
                mse: (1.0 - WORTHWHILE_GAIN) * best.score.mse(),
                doubted_share: 1.0,
                reference: best.score.clone(),
            };
            // No gain is worthwhile that even a perfect link would not give.
            if is_enough(&best) || best.score.perfect_mse() >= bar.mse {
                break;
            }
            let Some(trial) = self.run_against(format, bar, bar.rounds())? else {
                break;
            };
            let needs_more_rounds =
                best.score.doubted_share() == 1.0 && trial.score.doubted_share() < 1.0;
            best = if needs_more_rounds {
                self.run_whole(format)?
            } else {
                trial
            };
        }
        Ok(best)
    }

    fn format(&self, length: usize, levels: usize, training: usize) -> Result<Format> {
        let separates_devices = training > 0
            && [Receiver::Auto, Receiver::Signature]
                .into_iter()
                .any(|named| self.settings.uses(named));
        let family = match length {
            _ if separates_devices && length * levels <= spread::MAX_ENTRIES => Codewords::Spread,
            _ if length >= levels || self.settings.receiver_has(Trait::PrefersDft) => {
                Codewords::Dft
            }
            _ => Codewords::Gaussian,
        };
        let mut link = self.settings.link();
        link.preamble_length = Some(length);
        link.training_symbols = Some(training);
        link.codewords = link.codewords.or(Some(family));
        link.format_with(levels).and_then(|format| {
            format
                .validate_for_array(self.settings.antennas)
                .map(|()| format)
        })
    }

    /// For as many rounds as the effort allows, or as its errors need.
    fn run_whole(&mut self, format: Format) -> Result<Trial> {
        let blocks = format.blocks().min(SIMULATED_BLOCKS);
        let size = self.settings.devices as f64 / EFFORT_DEVICES * (blocks as f64).sqrt();
        let rounds = ((f64::from(self.effort) / size) as u32)
            .max(MIN_ROUNDS)
            .min(self.effort)
            .next_multiple_of(FIRST_HEAT_ROUNDS);
        let enough = (COMMON_ERRORS_SHARE * f64::from(rounds)).max(f64::from(MIN_ROUNDS / 2));
        self.run(format, FIRST_HEAT_ROUNDS, rounds, |score| {
            score.doubted_share() < 1.0 || (score.rounds() as f64) < enough
        })
    }

    /// For as long as it can clear the `bar`, and for at most so many `rounds`. `None` if it cannot.
    fn run_against(&mut self, format: Format, bar: &Bar, rounds: u32) -> Result<Option<Trial>> {
        let stays = |score: &Score| bar.may_be_cleared_by(score);
        let trial = self.run(format, bar.heat_rounds(), rounds, stays)?;
        Ok(bar.may_be_cleared_by(&trial.score).then_some(trial))
    }

    /// Simulates it in heats, from where it was left, while it `stays`.
    fn run(
        &mut self,
        format: Format,
        first_heat: u32,
        rounds: u32,
        stays: impl Fn(&Score) -> bool,
    ) -> Result<Trial> {
        let mut settings = with_frame(self.settings, &format);
        let slots = format.blocks().min(SIMULATED_BLOCKS) * CARRIERS;
        settings.dimension = Some(
            format
                .dimension
                .min(format.dimension.div_ceil(format.slots()) * slots),
        );
        let earlier = self.trials.iter().find(|trial| trial.format == format);
        let mut score = earlier.map(|trial| trial.score.clone()).unwrap_or_default();
        while (score.rounds() as u32) < rounds && (score.rounds() == 0 || stays(&score)) {
            let done = score.rounds() as u32;
            let heat = (2 * done).clamp(first_heat, done + MAX_HEAT_ROUNDS);
            extend(&mut score, &settings, self.seed, heat.min(rounds))?;
            self.progress.inc(1);
        }
        let trial = Trial { format, score };
        self.trials.retain(|earlier| earlier.format != format);
        self.trials.push(trial.clone());
        Ok(trial)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flowgraph::adaptation::race::tests::small;

    fn planned(snr_db: f64, tolerance: Option<f64>) -> FramePlan {
        let mut settings = small(snr_db);
        settings.preamble_length = Some(Settings::AUTO_PREAMBLE_LENGTH);
        settings.tolerance = tolerance;
        shortest(&settings, || Ok(16), 1, 8).unwrap()
    }

    #[test]
    fn noise_lengthens_the_frame_and_a_tolerance_lowers_q() {
        let [clear, noisy] = [30.0, 8.0].map(|snr_db| planned(snr_db, None));
        let length = |plan: &FramePlan| plan.chosen.format.codebook.preamble_length;
        assert!(clear.reaches_target && length(&clear) <= 2 && length(&noisy) > length(&clear));
        assert!(clear.chosen.score.mse() <= FLOOR_MARGIN * clear.chosen.score.perfect_mse());
        let loose = planned(30.0, Some(0.12));
        assert!(loose.reaches_target && loose.chosen.format.codebook.levels == 4);
    }
}
