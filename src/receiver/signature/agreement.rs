//! Whether the signal pins the levels down, where all devices share one codebook.
//!
//! Devices on two levels a and b differ only by the sum of their channels along c_a − c_b. So the L symbols add nothing
//! to the rank of those channels, and with too many devices for it, other assignments fit as well as the true one.

use num_complex::Complex64;

use super::assignment::Assignment;
use super::problem::Problem;
use super::slots::{MAX_QUICK_DEVICES, NEGLIGIBLE_GAP};
use crate::dsp::hermitian::{Hermitian, eigenvalues_above, noise_ceiling, to_double};
use crate::dsp::kernels::two_highest;
use crate::dsp::{Lanes, max_power};
use crate::receiver::trust::loss::Loss;
use crate::receiver::trust::verdict::ExpectedLoss;

/// The search tries every assignment of so many devices, whatever their channels.
const EXHAUSTED_DEVICES: usize = 4;
/// A choice between two levels is real, so each complex dimension carries two. The tree search reaches that. Propagation
/// settles on wrong votes from 1.75 on.
const DEVICES_A_DIMENSION: f32 = 2.0;
const PROPAGATED_DEVICES_A_DIMENSION: f32 = 1.5;

/// A dimension with this share of a device's energy counts at any SNR.
const MIN_DIMENSION_SHARE: f64 = 0.1;

/// What it costs that some devices may as well have sent what others in their slot did. `None` if there are none.
///
/// A slot that is `unexplained` may not show how many agree in it, so it is taken to be as bad as the worst.
pub fn unresolved_loss(
    problem: &Problem,
    assignment: &Assignment,
    unexplained: Lanes,
    loss: &Loss,
) -> Option<ExpectedLoss> {
    let mut counts = Vec::new();
    assignment.count(problem.codebook.levels(), &mut counts);
    let unresolved = unresolved_devices(problem, assignment, &counts);
    let worst = Some(max_power(&unresolved.0)).filter(|&worst| worst > 0.0)?;
    let devices = unresolved.max(unexplained.min(Lanes::splat(1.0)) * worst);
    Some(loss.of_guesses(devices, &counts))
}

/// In each slot, how many more devices are on its two commonest levels than their channels can keep apart.
fn unresolved_devices(problem: &Problem, assignment: &Assignment, counts: &[Lanes]) -> Lanes {
    // A dimension counts if a move along it stands out from the noise of a slot's cost. Two codewords lie about 2L apart, squared.
    let entries = problem.entries();
    let hidden_cost = NEGLIGIBLE_GAP.max((noise_ceiling(1, entries) - 1.0) * entries as f32);
    let min_eigenvalue = hidden_cost / (2 * problem.codebook.length()) as f32;
    let gram = problem.middle_gram();
    let [most, next] = two_highest(counts);
    let load = if problem.devices() <= MAX_QUICK_DEVICES {
        DEVICES_A_DIMENSION
    } else {
        PROPAGATED_DEVICES_A_DIMENSION
    };
    let resolved = |rank: usize| (load * rank as f32).floor().max(EXHAUSTED_DEVICES as f32);
    Lanes::from_fn(|lane| {
        let agreeing = (most[lane] + next[lane]) as usize;
        if agreeing <= EXHAUSTED_DEVICES {
            return 0.0;
        }
        if agreeing as f32 > resolved(problem.antennas) {
            return agreeing as f32 - resolved(problem.antennas);
        }
        let first_with = |count: f32, taken: Option<usize>| {
            (0..counts.len()).find(|&level| counts[level][lane] == count && Some(level) != taken)
        };
        let commonest = first_with(most[lane], None);
        let levels = [commonest, first_with(next[lane], commonest)];
        let is_on_them = |&device: &usize| levels.contains(&Some(assignment.level(device, lane)));
        let devices = Vec::from_iter((0..problem.devices()).filter(is_on_them));
        let overlaps = Hermitian::from_fn(agreeing, agreeing, |row, column| -> Complex64 {
            to_double(gram[devices[row]][devices[column]].get(lane))
        });
        // Devices that are merely weak are the posterior's concern.
        let of_a_device = MIN_DIMENSION_SHARE * overlaps.trace().re / agreeing as f64;
        let rank = eigenvalues_above(&overlaps, of_a_device.min(min_eigenvalue.into()));
        (agreeing as f32 - resolved(rank)).max(0.0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::receiver::signature::problem::tests::Scene;

    #[test]
    fn two_antennas_keep_four_devices_that_agree_apart_and_no_more() {
        let problem = Scene::new(Scene::gaussian(12, 8), &[10.0; 7], 2, 0).problem();
        let unresolved = |levels: [u8; 7]| {
            let mut assignment = Assignment::default();
            assignment.adopt(
                &problem,
                levels.into_iter().map(|level| Lanes::splat(level.into())),
            );
            let mut counts = Vec::new();
            assignment.count(8, &mut counts);
            unresolved_devices(&problem, &assignment, &counts)
        };
        assert_eq!(unresolved([0, 0, 1, 1, 2, 3, 4]), Lanes::ZERO);
        assert_eq!(unresolved([0, 0, 0, 0, 1, 1, 1]), Lanes::splat(3.0));
    }
}
