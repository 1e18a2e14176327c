//! Answers that differ from an assignment in two or three devices at once.
//!
//! Where channels are alike or cancel, as they often do on one or two antennas, devices hide each
//! other's errors. Then none can leave a wrong codeword alone, and each looks surer than it is.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem, Scores};
use super::margin::pair_distance;
use super::model::turned;
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes, Row};

/// An answer that costs this many times the noise more than the best has a chance of under 10⁻⁵.
const NEGLIGIBLE_GAP: f32 = 12.0;
/// The closest so many pairs are searched, if Q allows: a pair takes Q² steps and three devices Q³.
const MOST_PAIRS: usize = 8;
const MOST_PAIR_LEVELS: usize = 128;
const MOST_TRIPLE_LEVELS: usize = 40;
/// More that fit about as well show a hopeless slot as clearly.
const MOST_A_LANE: usize = 64;

pub struct Alternative {
    pub lane: usize,
    /// Devices and their new levels.
    pub moves: Vec<(usize, usize)>,
    /// What it adds to the cost.
    pub gap: f32,
}

/// Those that fit better than `assignment` or nearly as well, given each slot's `noise`.
pub fn alternatives(
    problem: &Problem,
    assignment: &Assignment,
    scores: &Scores,
    noise: Lanes,
) -> Vec<Alternative> {
    let (levels, mut found) = (problem.codebook.levels(), Vec::new());
    let pairs = || (0..problem.devices()).flat_map(|a| (0..a).map(move |b| [a, b]));
    // In noise σ², a pair at distance D has a gap of D ± √(2Dσ²). Past this it is negligible by four deviations.
    let far = (8f32.sqrt() + (8.0 + NEGLIGIBLE_GAP).sqrt()).powi(2) * super::knob("FAR", 2.0);
    let closeness = |pair: [usize; 2]| {
        let distances = pair_distance(problem, pair) / noise;
        distances.0.into_iter().fold(f32::MAX, f32::min)
    };
    let mut close: Vec<(f32, [usize; 2])> = pairs()
        .map(|pair| (closeness(pair), pair))
        .filter(|pair| pair.0 < far)
        .collect();
    close.sort_by(|a, b| a.0.total_cmp(&b.0));
    close.truncate(if levels <= MOST_PAIR_LEVELS {
        MOST_PAIRS
    } else {
        0
    });
    if problem.devices() == 3
        && levels <= MOST_TRIPLE_LEVELS
        && (!close.is_empty() || problem.antennas < 3)
    {
        enumerate(problem, assignment, &[0, 1, 2], noise, &mut found);
        return found;
    }
    for pair in pairs() {
        if close.iter().any(|close| close.1 == pair) {
            enumerate(problem, assignment, &pair, noise, &mut found);
        } else {
            move_together(problem, assignment, scores, pair, noise, &mut found);
        }
    }
    found
}

/// Two devices whose channels partly cancel look weak on any codeword that they share.
fn move_together(
    problem: &Problem,
    assignment: &Assignment,
    scores: &Scores,
    [a, b]: [usize; 2],
    noise: Lanes,
    found: &mut Vec<Alternative>,
) {
    if super::knob("TOGETHER", 1.0) == 0.0 { return; }
    let overlaps: Vec<&Row> = problem.overlaps(a, b).collect();
    for lane in (0..CARRIERS).filter(|&lane| {
        assignment.levels[a][lane] == assignment.levels[b][lane] && overlaps[overlaps.len() / 2].re[lane] < 0.0
    }) {
        let (from, score) = (assignment.level(a, lane), |level: usize| {
            scores[a][level][lane] + scores[b][level][lane]
        });
        let others = (0..problem.codebook.levels()).filter(|&level| level != from);
        let Some(to) = others.max_by(|&p, &q| score(p).total_cmp(&score(q))) else {
            continue;
        };
        let changes = problem
            .codebook
            .codeword(to)
            .iter()
            .zip(problem.codebook.codeword(from))
            .map(|(to, from)| (to - from).norm_sqr());
        let spans = problem.spans.iter().zip(&overlaps);
        let overlaps = spans.flat_map(|(span, overlap)| span.symbols.clone().map(|_| overlap.get(lane)));
        let shared: Complex32 = changes
            .zip(problem.drift[a].iter().zip(&problem.drift[b]))
            .zip(overlaps)
            .map(|((change, (a, b)), overlap)| a.conj() * b * overlap * change)
            .sum();
        let gap = score(from) - score(to) + 2.0 * shared.re;
        if gap < NEGLIGIBLE_GAP * noise[lane] {
            found.push(Alternative {
                lane,
                moves: vec![(a, to), (b, to)],
                gap,
            });
        }
    }
}

/// What each pair of codewords of devices `a` and `b` costs beyond the two alone, by `a`'s level and then `b`'s.
fn cross_costs(problem: &Problem, a: usize, b: usize) -> Vec<Lanes> {
    let codebook = problem.codebook;
    let drifts = problem.drift[a].iter().zip(&problem.drift[b]);
    let drift: Vec<Complex32> = drifts.map(|(a, b)| 2.0 * a.conj() * b).collect();
    let mut costs = Vec::with_capacity(codebook.levels().pow(2));
    if let [span] = &problem.spans[..] {
        let overlap = span.gram[a * problem.devices() + b];
        let matrix = codebook.matrix();
        let products = (matrix.t().mapv(|entry| entry.conj()) * ndarray::aview1(&drift)).dot(&matrix);
        vectorized! {
            for product in &products {
                costs.push(overlap.re * product.re - overlap.im * product.im);
            }
        }
        return costs;
    }
    let spans = problem.spans.iter().zip(problem.overlaps(a, b));
    let overlaps: Vec<Row> = spans.flat_map(|(span, overlap)| span.symbols.clone().map(|_| overlap.conj())).collect();
    for level in 0..codebook.levels() {
        let entries = codebook.codeword(level).iter().zip(&drift);
        let entries: Vec<Complex32> = entries.map(|(entry, drift)| entry * drift.conj()).collect();
        costs.extend(codebook.matched_filter(&turned(&overlaps, &entries)));
    }
    costs
}

/// Tries every codeword for each of two or three devices.
fn enumerate(
    problem: &Problem,
    assignment: &Assignment,
    group: &[usize],
    noise: Lanes,
    found: &mut Vec<Alternative>,
) {
    let levels = problem.codebook.levels();
    let alone = |&device: &usize| {
        problem.scores(
            device,
            &problem.cancelled(device, &assignment.sent, group),
            &problem.channel_energies(device),
        )
    };
    let scores: Vec<Vec<Lanes>> = group.iter().map(alone).collect();
    let (others, last) = (group.len() - 1, group[group.len() - 1]);
    let with_last: Vec<Vec<Lanes>> = group[..others]
        .iter()
        .map(|&device| cross_costs(problem, device, last))
        .collect();
    let between = (others == 2).then(|| cross_costs(problem, group[0], group[1]));
    let cost_of_others = |chosen: [usize; 2]| match &between {
        Some(between) => {
            between[chosen[0] * levels + chosen[1]] - scores[0][chosen[0]] - scores[1][chosen[1]]
        }
        None => scores[0][chosen[0]] * -1.0,
    };
    let present = Lanes::from_fn(|lane| {
        let (chosen, own) = (
            [0, 1].map(|member| assignment.level(group[member], lane)),
            assignment.level(last, lane),
        );
        let crossed: f32 = (0..others)
            .map(|member| with_last[member][chosen[member] * levels + own][lane])
            .sum();
        cost_of_others(chosen)[lane] + crossed - scores[others][own][lane]
    });
    let (reach, mut kept) = (noise * NEGLIGIBLE_GAP, [const { Vec::new() }; CARRIERS]);
    let mut bar = reach;
    for chosen in (0..levels.pow(others as u32)).map(|index| [index % levels, index / levels]) {
        let base = cost_of_others(chosen) - present;
        let rows =
            [0, others - 1].map(|member| &with_last[member][chosen[member] * levels..][..levels]);
        let least = vectorized! {
            let mut least = Lanes::splat(f32::MAX);
            for own in 0..levels {
                least = least.min(base - scores[others][own] + if others == 2 { rows[0][own] + rows[1][own] } else { rows[0][own] });
            }
            least
        };
        let lanes: Vec<usize> = (0..CARRIERS)
            .filter(|&lane| least[lane] < bar[lane])
            .collect();
        for (lane, own) in lanes
            .into_iter()
            .flat_map(|lane| (0..levels).map(move |own| (lane, own)))
        {
            let gap = base[lane] - scores[others][own][lane]
                + rows[..others].iter().map(|row| row[own][lane]).sum::<f32>();
            if gap < bar[lane] {
                let moves = || {
                    group
                        .iter()
                        .copied()
                        .zip(chosen[..others].iter().copied().chain([own]))
                        .filter(|&(device, level)| assignment.level(device, lane) != level)
                };
                if moves().count() >= 2 {
                    kept[lane].push(Alternative {
                        lane,
                        moves: moves().collect(),
                        gap,
                    });
                    // Once a slot has its fill, only a better answer than any so far is of interest.
                    bar[lane] = bar[lane].min(
                        gap + if kept[lane].len() < MOST_A_LANE {
                            reach[lane]
                        } else {
                            0.0
                        },
                    );
                }
            }
        }
    }
    found.extend(kept.into_iter().flatten());
}
