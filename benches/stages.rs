//! The time that each stage takes for one round of 48 values from ten devices.

use aircomp::{Air, Receiver, Settings};
use criterion::{Criterion, criterion_group, criterion_main};

fn stages(criterion: &mut Criterion) {
    let cases = [
        (Receiver::Auto, 8),
        (Receiver::Auto, 64),
        (Receiver::ImprovedLista, 8),
        (Receiver::ImprovedLista, 64),
        (Receiver::BlindMmse, 64),
    ];
    for (receiver, antennas) in cases {
        let mut settings = Settings::default();
        settings.receiver = receiver;
        settings.antennas = antennas;
        settings.air = Air::impaired();
        let mut group = criterion.benchmark_group(format!("{receiver}, M={antennas}"));
        aircomp::time_stages(&settings, &mut |stage, run| {
            group.bench_function(stage, |bencher| {
                bencher.iter_custom(|repeats| (0..repeats).map(|_| run()).sum())
            });
        })
        .expect("the settings are valid");
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(std::time::Duration::from_millis(100)).measurement_time(std::time::Duration::from_millis(400)).sample_size(20);
    targets = stages
}
criterion_main!(benches);
