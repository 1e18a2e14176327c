//! Whole models over simulated air, through the library and `aircomp average`.

use aircomp::ndarray::{Array1, arr0};
use aircomp::{
    Air, Downlink, Model, ModelAverager, ModelOptions, ModelRound, Settings, Status, Tensor,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};

use crate::support::Scratch;

fn floats(values: impl IntoIterator<Item = f32>) -> Tensor {
    Tensor::Float(Array1::from_iter(values).into_dyn())
}

fn values<'a>(model: &'a Model, name: &str) -> &'a [f32] {
    match &model[name] {
        Tensor::Float(values) => values.as_slice().unwrap(),
        Tensor::Integer(_) => panic!("{name} holds integers"),
    }
}

fn energy(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().map(|value| value * value).sum()
}

fn link(
    devices: usize,
    bits: f64,
    change: impl FnOnce(&mut Settings, &mut ModelOptions),
) -> ModelAverager {
    let mut settings = Settings::default();
    settings.devices = devices;
    settings.antennas = 8;
    settings.air = Air::impaired();
    settings.seed = Some(5);
    let mut options = ModelOptions::default();
    options.bits = bits;
    change(&mut settings, &mut options);
    ModelAverager::new(settings, options).unwrap()
}

fn average(link: &mut ModelAverager, updates: &[Model], weights: &[f64]) -> ModelRound {
    let updates = Vec::from_iter(updates.iter().map(Some));
    link.average(&updates, weights).unwrap()
}

/// Cauchy's distribution, or one value in a thousand.
fn draw(rng: &mut StdRng, count: usize, scale: f32, is_sparse: bool) -> Model {
    let value = |_| {
        let is_zero = is_sparse && rng.random_bool(0.999);
        let cauchy = (std::f32::consts::PI * rng.random_range(-0.499..0.499)).tan();
        f32::from(!is_zero) * scale * cauchy
    };
    Model::from([("x".into(), floats((0..count).map(value)))])
}

#[test]
fn the_error_and_the_air_time_are_as_stated_for_any_values_and_scales() {
    let mut rng = StdRng::seed_from_u64(1);
    let weights = Vec::from_iter((1..=10).map(|device| f64::from(300 * device)));
    let shares = Vec::from_iter(weights.iter().map(|weight| weight / 16_500.0));
    for (bits, most) in [(0.3, 3.2), (1.0, 0.6), (2.0, 0.145)] {
        let mut link = link(10, bits, |_, _| {});
        for (is_sparse, lowest, step) in
            [(false, 1e-6, 1.0), (true, 1e3, 1.0), (false, 1e-6, 10f32)]
        {
            let update = |device| draw(&mut rng, 80_000, lowest * step.powi(device), is_sparse);
            let updates = Vec::from_iter((0..10).map(update));
            let round = average(&mut link, &updates, &weights);
            let part = |device: usize, at: usize| {
                shares[device] * f64::from(values(&updates[device], "x")[at])
            };
            let mean = values(round.mean.as_ref().unwrap(), "x");
            let miss = |at: usize| {
                f64::from(mean[at]) - (0..10).map(|device| part(device, at)).sum::<f64>()
            };
            let error = energy((0..80_000).map(miss));
            let total = energy((0..800_000).map(|index| part(index % 10, index / 10)));
            let stated = 80_000.0 * round.expected_mse.unwrap() / error;
            eprintln!(
                "{bits} bits: {:.3}, {:.3} + {:.3} uses",
                error / total,
                round.uplink_uses,
                round.downlink_uses
            );
            assert_eq!(
                (round.status, round.devices, round.weight),
                (Status::Ok, 10, 16_500.0)
            );
            assert!(
                error / total < most && (0.9..1.1).contains(&stated),
                "{stated}"
            );
        }
    }
    let updates = Vec::from_iter((0..10).map(|_| draw(&mut rng, 50_000, 1.0, false)));
    let round = average(&mut link(10, 0.3, |_, _| {}), &updates, &weights);
    let both_ways = round.uplink_uses + round.downlink_uses;
    assert!(round.uplink_uses <= 0.3 && both_ways <= 1.0, "{both_ways}");
}

#[test]
fn a_device_is_in_the_mean_whole_or_not_at_all_and_the_round_says_so() {
    // Each device has a layer to itself, across all of the model's frames.
    let update = |own: usize| {
        let layer = |device: usize| {
            (
                device.to_string(),
                floats(vec![f32::from(device == own); 10_000]),
            )
        };
        Model::from_iter((0..4).map(layer))
    };
    let updates = Vec::from_iter((0..4).map(update));
    let mut link = link(4, 2.0, |settings, _| {
        settings.air.dropout_chance = 0.25;
        settings.air.cutoff_chance = 0.3;
    });
    let rounds = Vec::from_iter((0..12).map(|_| average(&mut link, &updates, &[1.0; 4])));
    for round in &rounds {
        let mean = round.mean.as_ref().unwrap();
        let share =
            |name: &String| values(mean, name).iter().sum::<f32>() / 1e4 * round.devices as f32;
        let shares = Vec::from_iter(mean.keys().map(share));
        let whole = shares
            .iter()
            .filter(|share| (*share - 1.0).abs() < 0.02)
            .count();
        let absent = shares.iter().filter(|&&share| share == 0.0).count();
        assert!(whole == round.devices && whole + absent == 4, "{shares:?}");
    }
    assert!(
        rounds
            .iter()
            .any(|round| round.devices == 4 && round.repeated_frames > 0)
    );
    assert!(
        rounds
            .iter()
            .any(|round| round.devices < 4 && round.status == Status::Suspect)
    );
}

#[test]
fn error_feedback_makes_up_for_what_earlier_rounds_left_out() {
    let mut rng = StdRng::seed_from_u64(2);
    let update = [draw(&mut rng, 2000, 1.0, false)];
    let truth = values(&update[0], "x");
    let miss_after_many_rounds = |error_feedback: bool, downlink: Downlink| {
        let mut link = link(1, 1.0, |_, options| {
            options.error_feedback = error_feedback;
            options.downlink = downlink;
        });
        let mut miss = Vec::from_iter(truth.iter().map(|&value| -f64::from(value)));
        for _ in 0..30 {
            let sent = average(&mut link, &update, &[1.0]).broadcast.unwrap();
            let pairs = miss.iter_mut().zip(values(&sent, "x"));
            pairs.for_each(|(miss, &value)| *miss += f64::from(value) / 30.0);
        }
        energy(miss) / energy(truth.iter().map(|&value| value.into()))
    };
    // Unbiased errors average out as 0.5/n. With feedback only the last residuals are left: 1/n² of them from the device.
    assert!((0.012..0.022).contains(&miss_after_many_rounds(false, Downlink::Exact)));
    assert!(miss_after_many_rounds(true, Downlink::Exact) < 0.0015);
    assert!(miss_after_many_rounds(true, Downlink::Compressed) < 0.006);
}

#[test]
fn zeros_integers_and_devices_that_sit_out_give_exact_answers() {
    let update = |count: i64| {
        let counter = Tensor::Integer(arr0(count).into_dyn());
        Model::from([("count".into(), counter), ("x".into(), floats([0.0; 7]))])
    };
    let mut link = link(4, 0.3, |_, _| {});
    let [first, second] = [update(1 << 30), update((1 << 30) + 8)];
    let updates = [Some(&first), None, Some(&second), Some(&first)];
    let round = link.average(&updates, &[3.0, 5.0, 1.0, 0.0]).unwrap();
    assert_eq!((round.status, round.devices), (Status::Ok, 2));
    assert_eq!(round.mean, Some(update((1 << 30) + 2)));
    assert_eq!(round.broadcast, round.mean);
    assert_eq!(link.average(&[None], &[1.0]).unwrap().status, Status::Lost);
    for (weights, words) in [(&[-1.0][..], "count of samples"), (&[], "0 weights")] {
        let error = link.average(&[Some(&first)], weights).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn the_command_line_keeps_names_and_types_and_refuses_what_does_not_match() {
    let scratch = Scratch::new();
    let save = |file: &str, name: &str, value: f32| {
        let weights = half::bf16::from_f32(value).to_le_bytes().repeat(600);
        let count = 7i64.to_le_bytes();
        let tensors = [
            (
                name,
                TensorView::new(Dtype::BF16, vec![20, 30], &weights).unwrap(),
            ),
            (
                "steps",
                TensorView::new(Dtype::I64, vec![], &count).unwrap(),
            ),
        ];
        scratch.write(file, safetensors::serialize(tensors, None).unwrap());
    };
    save("a.safetensors", "fc", 1.0);
    save("b.safetensors", "fc", 5.0);
    save("other.safetensors", "conv", 1.0);
    save("nan.safetensors", "fc", f32::NAN);
    scratch.json(
        "average a.safetensors b.safetensors --weights 3,1 --bits 6 --seed 1 --output mean.npz",
    );
    let again = scratch.json("average mean.npz --bits 6 --seed 1 --output wide.safetensors");
    assert_eq!(again.rounds()[0]["parameters"], 600);
    scratch
        .json("average a.safetensors wide.safetensors --bits 6 --seed 1 --output mean.safetensors");
    let bytes = scratch.read("mean.safetensors");
    let mean = SafeTensors::deserialize(&bytes).unwrap();
    let layer = mean.tensor("fc").unwrap();
    assert_eq!((layer.dtype(), layer.shape()), (Dtype::BF16, &[20, 30][..]));
    let value = |bytes: &[u8]| half::bf16::from_le_bytes([bytes[0], bytes[1]]).to_f32();
    assert!(
        layer
            .data()
            .chunks(2)
            .all(|bytes| (value(bytes) - 1.5).abs() < 0.25)
    );
    assert_eq!(mean.tensor("steps").unwrap().data(), 7i64.to_le_bytes());

    scratch.write("table.csv", "1,2\n");
    for (arguments, words) in [
        ("other.safetensors", "lacks the layer \"fc\""),
        ("nan.safetensors", "nan.safetensors: has NaN"),
        ("table.csv", "is no .npz"),
        ("--weights 1,2", "2 weights"),
        ("--receiver energy", "auto or signature"),
        ("--range 0,1", "no meaning for a model"),
        ("--output mean.npz", "--force"),
        (
            "--output o.npz --broadcast ./o.npz",
            "the name of two outputs",
        ),
    ] {
        let ran = scratch.run(&format!("average a.safetensors {arguments}"));
        assert!(ran.code != Some(0) && ran.stderr.contains(words), "{ran:?}");
    }
}

#[test]
fn the_command_line_neither_wraps_nor_flushes_what_a_type_cannot_hold() {
    let scratch = Scratch::new();
    let save = |file: &str, float: (Dtype, &[u8]), count: (Dtype, &[u8])| {
        let tensors = [("x", float), ("count", count)]
            .map(|(name, (dtype, bytes))| (name, TensorView::new(dtype, vec![1], bytes).unwrap()));
        scratch.write(file, safetensors::serialize(tensors, None).unwrap());
    };
    let thousand = (Dtype::I64, &1000i64.to_le_bytes()[..]);
    save(
        "narrow.safetensors",
        (Dtype::F16, &[0, 0]),
        (Dtype::I8, &[0]),
    );
    for value in [1e6f32, 1e-9] {
        save(
            "wide.safetensors",
            (Dtype::F32, &value.to_le_bytes()),
            thousand,
        );
        scratch.json("average narrow.safetensors wide.safetensors --bits 6 --seed 1 --output mean.safetensors --force");
        let bytes = scratch.read("mean.safetensors");
        let mean = SafeTensors::deserialize(&bytes).unwrap();
        let written = f32::from_le_bytes(mean.tensor("x").unwrap().data().try_into().unwrap());
        assert!((written / value - 0.5).abs() < 0.01, "{written}");
        assert_eq!(mean.tensor("count").unwrap().data(), 500i64.to_le_bytes());
    }
    save(
        "tiny.safetensors",
        (Dtype::F64, &1e-50f64.to_le_bytes()),
        thousand,
    );
    assert!(
        scratch
            .run("average tiny.safetensors")
            .stderr
            .contains("1e-50")
    );
}
