//! The rate-1/2 convolutional code of constraint length 7, with generators 171 and 133 (octal).

use std::sync::LazyLock;

use super::simd::vectorized;

pub const TAIL_BITS: usize = 6;
const STATES: usize = 1 << TAIL_BITS;
const GENERATORS: [usize; 2] = [0o171, 0o133];

/// For each content of the register, whose newest bit is its highest.
static OUTPUTS: LazyLock<[[bool; 2]; 2 * STATES]> = LazyLock::new(|| {
    std::array::from_fn(|register| {
        GENERATORS.map(|generator| (register & generator).count_ones() % 2 == 1)
    })
});

/// Two bits for each of `bits` and for each bit of the tail.
pub fn encode(bits: &[bool]) -> Vec<bool> {
    let mut register = 0;
    let outputs = &*OUTPUTS;
    let shifted = |&bit: &bool| {
        register = register >> 1 | usize::from(bit) << TAIL_BITS;
        outputs[register]
    };
    let pairs: Vec<[bool; 2]> = bits
        .iter()
        .chain(&[false; TAIL_BITS])
        .map(shifted)
        .collect();
    pairs.into_flattened()
}

/// Viterbi decoding. A positive soft bit favours 0.
pub fn decode(soft_bits: &[f32]) -> Vec<bool> {
    const HALF: usize = STATES / 2;
    // Both generators tap the newest and the oldest bit, so each butterfly needs one branch metric.
    let signs: [[f32; HALF]; 2] = [0, 1]
        .map(|which| std::array::from_fn(|pair| if OUTPUTS[2 * pair][which] { -1.0 } else { 1.0 }));
    // Path metrics. The encoder starts in state 0, so the others start at −∞, kept finite for the differences.
    let mut scores = [-1e30f32; STATES];
    scores[0] = 0.0;
    let mut preferences = vec![[0.0f32; STATES]; soft_bits.len() / 2];
    vectorized! {
        for ([first, second], for_odd) in soft_bits.as_chunks::<2>().0.iter().zip(&mut preferences) {
            let previous = scores;
            for pair in 0..HALF {
                let even = previous[2 * pair];
                let odd = previous[2 * pair + 1];
                let branch = first * signs[0][pair] + second * signs[1][pair];
                for (state, branch) in [(pair, branch), (pair + HALF, -branch)] {
                    let from_even = even + branch;
                    let from_odd = odd - branch;
                    for_odd[state] = from_odd - from_even;
                    scores[state] = if from_odd > from_even { from_odd } else { from_even };
                }
            }
        }
    }
    // Traceback, from state 0, in which the tail leaves the encoder.
    let mut state = 0;
    let mut bits = vec![false; preferences.len()];
    for (bit, for_odd) in bits.iter_mut().zip(&preferences).rev() {
        *bit = state >= HALF;
        state = 2 * (state % HALF) + usize::from(for_odd[state] > 0.0);
    }
    bits.truncate(bits.len() - TAIL_BITS);
    bits
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn any_four_wrong_bits_are_corrected(bits in prop::collection::vec(any::<bool>(), 50), wrong in prop::array::uniform4(0usize..112)) {
            let mut soft: Vec<f32> = encode(&bits).iter().map(|&bit| if bit { -1.0 } else { 1.0 }).collect();
            wrong.iter().for_each(|&index| soft[index] *= -1.0);
            prop_assert_eq!(decode(&soft), bits);
        }
    }
}
