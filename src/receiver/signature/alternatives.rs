//! Answers that differ from an assignment in two or three devices at once.
//!
//! Where channels are alike or cancel, as they often do on one or two antennas, devices hide each
//! other's errors. Then none can leave a wrong codeword alone, and each looks surer than it is.

use num_complex::Complex32;

use super::assignment::{Assignment, Problem, Scores};
use crate::dsp::simd::vectorized;
use crate::dsp::{CARRIERS, Lanes};

/// An answer that costs this many times the noise more than the best has a chance of under 10⁻⁵.
const NEGLIGIBLE_GAP: f32 = 12.0;
/// A pair is searched in full if somewhere its weaker joint direction has under this share of either's own energy.
const CLOSE_SHARE: f32 = 0.35;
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
    let mut close: Vec<(f32, [usize; 2])> = pairs()
        .map(|pair| (closeness(problem, pair), pair))
        .filter(|pair| pair.0 < CLOSE_SHARE)
        .collect();
    close.sort_by(|a, b| a.0.total_cmp(&b.0));
    close.truncate(if levels <= MOST_PAIR_LEVELS {
        MOST_PAIRS
    } else {
        0
    });
    if problem.devices() == 3
        && levels <= MOST_TRIPLE_LEVELS
        && (!close.is_empty() || problem.grid.antennas() < 3)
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

/// The least, over the subcarriers, of 1 − |correlation| of a pair's channels.
fn closeness(problem: &Problem, [a, b]: [usize; 2]) -> f32 {
    let likeness = vectorized! { problem.overlap(a, b).power() / (problem.channel_energy(a) * problem.channel_energy(b)) };
    1.0 - likeness.0.iter().copied().fold(0.0, f32::max).sqrt()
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
    let overlap = problem.overlap(a, b);
    for lane in (0..CARRIERS).filter(|&lane| {
        assignment.levels[a][lane] == assignment.levels[b][lane] && overlap.re[lane] < 0.0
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
        let shared: Complex32 = changes
            .zip(problem.drift[a].iter().zip(&problem.drift[b]))
            .map(|(change, (a, b))| a.conj() * b * change)
            .sum();
        let gap = score(from) - score(to) + 2.0 * (overlap.get(lane) * shared).re;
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
    let (codebook, overlap) = (problem.codebook, *problem.overlap(a, b));
    let drift: Vec<Complex32> = problem.drift[a]
        .iter()
        .zip(&problem.drift[b])
        .map(|(a, b)| 2.0 * a.conj() * b)
        .collect();
    let matrix = codebook.matrix();
    let products = (matrix.t().mapv(|entry| entry.conj()) * ndarray::aview1(&drift)).dot(&matrix);
    let mut costs = Vec::with_capacity(products.len());
    vectorized! {
        for product in &products {
            costs.push(overlap.re * product.re - overlap.im * product.im);
        }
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
            problem.channel_energy(device),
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
