//! The public stages against what `tests/paper_vectors.py` worked out in NumPy.

use aircomp::ndarray::{Array, Array1, Array2, ArrayRef, Dimension, IntoDimension, s};
use aircomp::stages::{
    self, Codebook, Constrained, Detector, Ista, Lista, MatchedFilter, Observation, Rounded,
};
use aircomp::{Codewords, Range};
use num_complex::Complex32;

use crate::support::numbers;

const NOISE: f32 = 0.05;

fn real<D: IntoDimension>(name: &str, shape: D) -> Array<f32, D::Dim> {
    let stored: serde_json::Value =
        serde_json::from_str(include_str!("../data/paper-vectors.json")).unwrap();
    Array::from_shape_vec(
        shape.into_dimension(),
        numbers(&stored[name])
            .iter()
            .map(|&value| value as f32)
            .collect(),
    )
    .unwrap()
}

fn complex<D: IntoDimension>(name: &str, shape: D) -> Array<Complex32, D::Dim> {
    let shape = shape.into_dimension();
    let parts = real(name, (shape.size(), 2));
    Array::from_shape_vec(
        shape,
        parts
            .rows()
            .into_iter()
            .map(|part| Complex32::new(part[0], part[1]))
            .collect(),
    )
    .unwrap()
}

#[track_caller]
fn assert_near<T: Copy + Into<Complex32>, D: Dimension>(
    found: &ArrayRef<T, D>,
    expected: &ArrayRef<T, D>,
    tolerance: f32,
) {
    assert_eq!(found.shape(), expected.shape());
    let errors: Vec<f32> = found
        .iter()
        .zip(expected)
        .map(|(&a, &b)| (a.into() - b.into()).norm())
        .collect();
    assert!(
        errors.iter().all(|&error| error < tolerance),
        "{:?}",
        errors.into_iter().reduce(f32::max)
    );
}

#[test]
fn the_codebook_estimates_and_combiner_match_numpy() {
    assert_near(
        &Codebook::new(Codewords::Gaussian, 6, 8).unwrap().matrix(),
        &complex("codebook", (6, 8)),
        2e-5,
    );
    let (pilot, data) = (complex("pilot", (6, 48)), complex("data", (6, 6, 48)));
    assert_near(
        &stages::estimate_lmmse(pilot.view(), NOISE)
            .unwrap()
            .to_array(),
        &complex("lmmse", (6, 48)),
        1e-3,
    );
    let channel = stages::estimate_ls(pilot.view(), NOISE).unwrap();
    assert_eq!(channel.to_array(), pilot);
    let (signal, noise) = stages::combine(data.view(), &channel, 3).unwrap();
    assert_near(&signal, &complex("combined", (6, 48)), 1e-4);
    assert_near(&noise, &real("combined_noise", 48), 2e-5);
}

#[test]
fn each_detector_matches_numpy_on_any_number_of_slots() {
    let (codebook, noise) = (
        Codebook::new(Codewords::Gaussian, 6, 8).unwrap(),
        Array1::zeros(61),
    );
    let repeat = |(row, slot): (usize, usize)| (row, slot % 48);
    let signal = complex("combined", (6, 48));
    let signal = Array2::from_shape_fn((6, 61), |at| signal[repeat(at)]);
    let observation = Observation::new(&codebook, signal.view(), noise.view(), 3).unwrap();
    let expected = |name: &str| {
        let counts = real(name, (8, 48));
        Array2::from_shape_fn((8, 61), |at| counts[repeat(at)])
    };
    let mut lista = Lista::from_file(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/data/lista-v1.json"
    ))
    .unwrap();
    let counts = Ista::new(50, Some(0.04)).detect(&observation).unwrap();
    assert_near(&counts, &expected("ista"), 1e-3);
    assert_near(
        &lista.detect(&observation).unwrap(),
        &expected("lista"),
        1e-3,
    );
    assert_near(
        &MatchedFilter.detect(&observation).unwrap(),
        &expected("matched_filter"),
        1e-4,
    );
    let whole = expected("matched_filter").mapv(|count| count.max(0.0).round());
    assert_eq!(Rounded(MatchedFilter).detect(&observation).unwrap(), whole);
    // It rounds the solution to whole counts, largest remainders first.
    let constrained = Constrained::default().detect(&observation).unwrap();
    assert_near(&constrained, &expected("constrained"), 0.8);
    assert!(
        constrained
            .columns()
            .into_iter()
            .all(|slot| slot.sum() == 3.0)
    );
    let means = stages::means(
        counts.slice(s![.., ..48]),
        Range::new(-1.0, 1.0).unwrap(),
        3,
    );
    assert_near(&means.mapv(|mean| mean as f32), &real("means", 48), 1e-3);
}

#[test]
fn the_quantizer_is_unbiased_and_shapes_that_do_not_fit_are_refused() {
    let levels = stages::quantize(
        Array1::from_elem(10_000, 0.33).view(),
        Range::default(),
        11,
        1,
    )
    .unwrap();
    assert!(
        levels.iter().all(|level| [3, 4].contains(level)) && levels.sum().abs_diff(33_000) < 200
    );

    let (codebook, pilot) = (
        Codebook::new(Codewords::Dft, 4, 4).unwrap(),
        Array2::<Complex32>::zeros((2, 5)),
    );
    assert!(
        Codebook::new(Codewords::Dft, 4, 5).is_err()
            && stages::estimate_lmmse(pilot.view(), 0.0).is_err()
    );
    assert!(Observation::new(&codebook, pilot.view(), Array1::zeros(5).view(), 1).is_err());
    assert!(
        stages::combine(
            Array::zeros((4, 3, 5)).view(),
            &stages::estimate_ls(pilot.view(), 0.0).unwrap(),
            1
        )
        .is_err()
    );
}
