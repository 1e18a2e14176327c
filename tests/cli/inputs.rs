//! Flags, configs and values files.

use crate::support::{Scratch, numbers};

#[test]
fn a_setting_that_cannot_work_is_named() {
    let scratch = Scratch::new();
    for (flags, words) in [
        ("--levels 1", "levels (Q)"),
        ("--levels 100000", "1024"),
        ("--levels many", "whole number or auto"),
        ("--preamble-length 0", "preamble-length (L)"),
        ("--range 1,1", "range 1,1 is empty"),
        ("--range 1700000000,1700000010", "seven digits"),
        ("--devices 0", "devices (K)"),
        ("--antennas 1000000", "antennas (M)"),
        ("--antennas 4096 --preamble-length 1000", "past the limit"),
        ("--dimension 99999999999", "dimension (W)"),
        ("--sample-rate 0", "sample-rate"),
        ("--snr-db nan", "finite"),
        ("--rounds 0", "rounds"),
        ("--codewords dft", "DFT codewords"),
        (
            "--receiver signature --training-symbols 0",
            "needs training",
        ),
        ("--set air.dropout_chance=2", "air.dropout_chance"),
        ("--set air.doppler=2", "doppler_hz"),
        ("--output means.txt", ".csv or .npy"),
    ] {
        assert!(
            scratch
                .run(&format!("simulate {flags}"))
                .expect(2, words)
                .stdout
                .is_empty()
        );
    }
}

#[test]
fn flags_override_the_config_which_overrides_the_recording() {
    let scratch = Scratch::new();
    scratch.write("run.toml", "\u{feff}antennas = 16\r\nrounds = 1\r\nlevels = 8\r\nsample_rate = 2MHz # bare\r\nreceiver = \"blind-mmse\"\r\n");
    scratch.write("other.toml", "receiver = 'constrained'");
    assert_eq!(
        scratch
            .json("simulate --config run.toml --levels 4 --record run")
            .expect(0, "seed ")
            .rounds()[0]["levels"],
        4
    );
    assert!(
        scratch
            .text("run.sigmf-meta")
            .contains("\"core:sample_rate\": 2000000.0")
    );
    for (flags, receiver) in [
        ("", "blind-mmse"),
        ("--config other.toml", "constrained"),
        ("--config other.toml --receiver ista", "ista"),
    ] {
        assert_eq!(
            scratch.json(&format!("replay run {flags}")).rounds()[0]["receiver"],
            receiver
        );
    }
}

#[test]
fn a_mistyped_key_is_refused_with_its_line_and_the_nearest_one() {
    let scratch = Scratch::new();
    for (text, words) in [
        (
            "devices = 3\n\nantenas = 4\n",
            "line 3: unknown key `antenas`; the nearest valid one is `antennas`",
        ),
        (
            "[air]\npower_spread = 4\n",
            "line 2: unknown key `power_spread`; the nearest valid one is `power_spread_db`",
        ),
        (
            "receiver = \"signatur\"\n",
            "line 1: unknown choice `signatur`; the nearest valid one is `signature`",
        ),
        ("version = 2\nnew_key = 1\n", "upgrade"),
    ] {
        scratch.write("typo.toml", text);
        scratch.run("simulate --config typo.toml").expect(2, words);
    }
}

#[test]
fn another_programs_config_in_the_folder_is_left_alone() {
    let scratch = Scratch::new();
    scratch.write("config.toml", "log_level = \"chatty\"\nqueue_size = 0\n");
    assert_eq!(
        scratch.json("simulate --rounds 1 --seed 1").statuses(),
        ["ok"]
    );
}

#[test]
fn every_ready_config_runs_and_every_command_has_an_example() {
    let scratch = Scratch::new();
    let listing = scratch.run("configs").stdout;
    for folder in ["flowgraphs", "hw-configs", "sweeps"] {
        for entry in std::fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        {
            let path = entry.unwrap().path();
            if path.extension().unwrap() != "toml" {
                continue;
            }
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            assert!(listing.contains(&format!("  {name} ")), "{name}");
            if folder == "flowgraphs" {
                scratch.write("copy.toml", scratch.run(&format!("configs {name}")).stdout);
                assert_eq!(
                    scratch
                        .json("simulate --config copy.toml --rounds 1 --seed 1")
                        .figure("lost"),
                    0.0,
                    "{name}"
                );
            }
        }
    }
    for command in
        "simulate transmit replay serve beacon probe inspect plan sweep train configs completions"
            .split(' ')
    {
        scratch
            .run(&format!("{command} --help"))
            .expect(0, "Example")
            .expect(0, &format!("aircomp {command} "));
    }
    scratch
        .run("completions bash")
        .expect(0, "--preamble-length");
}

#[test]
fn values_as_spreadsheets_save_them_give_the_same_frame() {
    let scratch = Scratch::new();
    let burst = |contents: &[u8]| {
        scratch.write("values.csv", contents);
        scratch.json("transmit --values values.csv --output out --seed 1 --force");
        scratch.read("out.sigmf-data")
    };
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>()
    };
    let plain = burst(b"0.25,0.5\n0.75,1\n");
    for variant in [
        "\u{feff}0.25,0.5\r\n0.75,1".into(),
        utf16("\u{feff}left\tright\r\n0.25\t0.5\r\n0.75\t1\r\n"),
        b"Messwerte f\xfcr Halle 2;;\n;;\nlinks;rechts;\n0,25;0,5;\n;;\n0,75;1;\n".to_vec(),
        b"\"0,25\",\"0,5\"\r\"0,75\",1\r".to_vec(),
        b"# numpy.savetxt\n2.5e-01 5.0e-01\n7.5e-01 1.0e+00\n".to_vec(),
    ] {
        assert!(
            burst(&variant) == plain,
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
    for (text, words) in [
        ("a,b\n0.1,0.2\n0.3,oops\n", "row 3, column 2"),
        ("0.1,0.2\n0.3\n", "row 2, column 2"),
        ("only,a,header\n", "no values"),
    ] {
        scratch.write("values.csv", text);
        scratch
            .run("transmit --values values.csv --output never")
            .expect(1, words);
        assert!(!scratch.path("never.sigmf-data").exists());
    }
}

#[test]
fn values_outside_the_range_are_clamped_and_counted() {
    let scratch = Scratch::new();
    scratch
        .piped(
            "transmit --seed 1 --values - --output out --range -1,1",
            b"-3,1,7.5\n-1,1,2\n".to_vec(),
        )
        .expect(0, "3 values lay outside the range");
    assert_eq!(
        numbers(&scratch.json("replay out").rounds()[0]["mean"]),
        [-1.0, 1.0, 1.0]
    );
}

#[cfg(not(feature = "soapy"))]
#[test]
fn without_radio_support_the_radio_commands_say_how_to_get_it() {
    for command in ["serve --hw b210", "probe", "transmit --values - --hw b210"] {
        Scratch::new().run(command).expect(1, "--features soapy");
    }
}

#[test]
fn a_simulation_takes_a_file_of_values_for_each_device() {
    use crate::support::{floor, mean_of, mse, numbers, random_values};
    let scratch = Scratch::new();
    let tables = [(1, 3), (2, 3), (3, 2)].map(|(device, rounds)| {
        let (rows, text) = random_values(device, rounds, 60);
        scratch.write(&format!("{device}.csv"), text);
        rows
    });
    let ran = scratch
        .json("simulate --values 1.csv 2.csv 3.csv --seed 5")
        .expect(0, "device 2 has values for only 2 of 3");
    assert_eq!(ran.statuses(), ["ok"; 3]);
    for (index, round) in ran.rounds().iter().enumerate() {
        let rows: Vec<_> = tables.iter().filter_map(|table| table.get(index)).collect();
        assert_eq!(round["devices"], rows.len());
        assert!(mse(&numbers(&round["mean"]), &mean_of(&rows)) < 2.0 * floor(rows.len()));
    }
    scratch.write("short.csv", "0.5,0.5\n");
    scratch
        .run("simulate --values 1.csv short.csv")
        .expect(2, "device 1: row 1 has 2 finite values");
    scratch
        .run("simulate --values 1.csv --output 1.csv --force")
        .expect(2, "both an input and the output");
    let shipped = [1, 2, 3]
        .map(|device| format!("$PROJECT/values/device{device}.csv"))
        .join(" ");
    assert_eq!(
        scratch
            .json(&format!("simulate --seed 1 --values {shipped}"))
            .statuses(),
        ["ok"; 12]
    );
}

#[test]
fn names_are_taken_in_any_case_and_the_air_is_named() {
    let scratch = Scratch::new();
    scratch.write(
        "loud.toml",
        "Antennas = 4\nDEVICES = 2\nAir = \"Impaired\"\nreceiver = \"SIGNATURE\"\n",
    );
    let run = |flags: &str| scratch.json(&format!("simulate --rounds 1 --seed 1 {flags}"));
    let plain =
        run("--antennas 4 --devices 2 --air impaired --receiver signature --function max").stdout;
    assert_eq!(run("--config loud.toml --function MAX").stdout, plain);
    assert_eq!(
        run("--set Antennas=4 --devices 2 --air IMPAIRED --receiver Signature --function Max")
            .stdout,
        plain
    );
    for (flags, air) in [
        ("--antennas 16", "impaired"),
        ("--config paper --antennas 16", "ideal"),
        ("--set antennas=16", "impaired"),
        ("--config Room", "room"),
        ("--config room --set air=ideal", "ideal"),
        (
            "--config loud.toml --set air.doppler_hz=1",
            "impaired+doppler_hz",
        ),
    ] {
        assert_eq!(run(flags).summary()["air"], air, "{flags}");
    }
    scratch
        .run("simulate --set doppler_hz=5")
        .expect(2, "the nearest valid one is `air.doppler_hz`");
    scratch
        .run("simulate --set air=roomy")
        .expect(2, "unknown choice `roomy`");
}
