//! `std_error` and `--tolerance`.

use crate::support::{Scratch, mse, numbers, simulate};

/// Over the rounds of this status, also those that missed a device: the share of values that two standard
/// errors cover, and the stated variance over the real one.
#[track_caller]
fn calibration(flags: &str, status: &str) -> (f64, f64) {
    let (mut values, mut covered, mut stated, mut real) = (0.0, 0.0, 0.0, 0.0);
    let rounds = simulate(&format!("{flags} --seed 21")).rounds();
    for round in rounds.iter().filter(|round| round["status"] == status) {
        let [means, truths, errors] =
            ["mean", "true_mean", "std_error"].map(|key| numbers(&round[key]));
        assert_eq!(errors.len(), means.len());
        for ((mean, truth), error) in means.iter().zip(truths).zip(errors) {
            (values, covered) = (
                values + 1.0,
                covered + f64::from((mean - truth).abs() <= 2.0 * error),
            );
            (stated, real) = (stated + error * error, real + (mean - truth).powi(2));
        }
    }
    assert!(
        values >= 400.0,
        "{flags}: only {values} values are {status}"
    );
    (covered / values, stated / real)
}

#[test]
fn error_bars_cover_the_truth_and_are_not_idly_wide() {
    for (flags, status) in [
        ("--rounds 20", "ok"),
        ("--rounds 20 --levels 4 --range -30,50", "ok"),
        ("--rounds 20 --weighted", "ok"),
        ("--rounds 20 --config room", "ok"),
        ("--rounds 40 --snr-db 1", "suspect"),
        ("--rounds 20 --antennas 2 --air ideal", "ok"),
        (
            "--rounds 20 --antennas 2 --air ideal --devices 20 --keyed false",
            "suspect",
        ),
        ("--rounds 20 --antennas 2 --devices 28", "suspect"),
        (
            "--rounds 10 --set air.doppler_hz=300 --keyed false",
            "suspect",
        ),
        ("--rounds 10 --set air.doppler_hz=400", "suspect"),
        (
            "--rounds 20 --antennas 64 --air ideal --receiver improved-ista",
            "suspect",
        ),
    ] {
        let (covered, ratio) = calibration(flags, status);
        assert!(
            covered >= 0.9 && (1.0 / 3.0..3.0).contains(&ratio),
            "{flags}: {covered} covered, ratio {ratio}"
        );
    }
}

#[test]
fn a_tolerance_decides_the_status_by_the_expected_error() {
    let run = |flags: &str| simulate(&format!("--snr-db 3 --rounds 20 --seed 3 {flags}"));
    let (plain, lenient) = (run(""), run("--tolerance 0.02"));
    assert!(
        lenient.figure("ok") > plain.figure("ok") + 3.0,
        "{} against {}",
        lenient.summary(),
        plain.summary()
    );
    let mut squared_errors = Vec::new();
    for round in lenient
        .rounds()
        .iter()
        .filter(|round| round["status"] == "ok")
    {
        assert!(
            numbers(&round["std_error"])
                .iter()
                .map(|error| error * error)
                .sum::<f64>()
                / 48.0
                <= 0.02f64.powi(2)
        );
        // One round's real error scatters about the expected one.
        let real = mse(&numbers(&round["mean"]), &numbers(&round["true_mean"])).sqrt();
        assert!(real <= 1.5 * 0.02, "{round}");
        squared_errors.push(real * real);
    }
    assert!(squared_errors.iter().sum::<f64>() <= squared_errors.len() as f64 * 0.02f64.powi(2));
    assert_eq!(
        simulate("--rounds 3 --seed 3 --tolerance 0.001")
            .expect(0, "quantization alone")
            .statuses(),
        ["suspect"; 3]
    );
    Scratch::new()
        .run("simulate --tolerance 0")
        .expect(2, "tolerance");
}

#[test]
fn the_csv_gives_the_errors_after_the_means() {
    let scratch = Scratch::new();
    let round = scratch
        .json("simulate --rounds 1 --dimension 2 --seed 3 --output means.csv")
        .rounds()
        .remove(0);
    let text = scratch.text("means.csv");
    let (names, cells) = text.trim().split_once('\n').unwrap();
    let cell = names
        .split(',')
        .zip(cells.split(','))
        .find(|(name, _)| *name == "std_error_1")
        .unwrap()
        .1;
    assert!((cell.parse::<f64>().unwrap() - numbers(&round["std_error"])[1]).abs() < 1e-12);
}
