//! No command loses a file, or lets a name's control characters through.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::Scratch;

#[test]
fn not_even_force_replaces_an_input_under_any_name() {
    let scratch = Scratch::new();
    scratch.write("values.csv", "0.1,0.2\n0.3,0.4\n");
    scratch.write("config.csv", "devices = 2\n");
    scratch.json("train --simplex 2 --levels 2 --output centroids.csv");
    scratch.json("transmit --values values.csv --output other");
    fs::hard_link(scratch.path("values.csv"), scratch.path("hard.csv")).unwrap();
    fs::hard_link(scratch.path("values.csv"), scratch.path("means.npy.csv")).unwrap();
    symlink("other.sigmf-data", scratch.path("soft.npz")).unwrap();
    for (input, command) in [
        (
            "values.csv",
            "simulate --values values.csv --output hard.csv",
        ),
        (
            "values.csv",
            "simulate --values values.csv --output means.npy",
        ),
        (
            "values.csv",
            "train --samples - --levels 2 --output values.csv < values.csv",
        ),
        (
            "config.csv",
            "simulate --config config.csv --output config.csv",
        ),
        (
            "config.csv",
            "replay other --config config.csv --output config.csv",
        ),
        (
            "config.csv",
            "inspect other --config config.csv --report config.csv",
        ),
        (
            "centroids.csv",
            "simulate --centroids centroids.csv --output centroids.csv",
        ),
        ("other.sigmf-data", "replay other --stages soft.npz"),
        (
            "other.sigmf-data",
            "average a.npy --interferer other.sigmf-meta --output soft.npz",
        ),
    ] {
        let before = scratch.read(input);
        scratch
            .shell(&format!("$AIRCOMP {command} --force"))
            .expect(2, "both an input and the output");
        assert!(scratch.read(input) == before, "{command}");
    }
}

#[test]
fn one_command_gives_no_two_outputs_one_name() {
    let scratch = Scratch::new();
    for folder in ["a", "b"] {
        fs::create_dir(scratch.path(folder)).unwrap();
        scratch.write(
            &format!("{folder}/study.toml"),
            "trials = 2\n[axes]\nantennas = [2]\n",
        );
    }
    symlink("means.csv", scratch.path("link.npz")).unwrap();
    for command in [
        "sweep a/study.toml b/study.toml --output out",
        "plan --output same.toml --plot ./same.toml",
        "simulate --output means.csv --stages link.npz",
    ] {
        scratch
            .run(&format!("{command} --force"))
            .expect(2, "the name of two outputs");
    }
}

#[test]
fn a_file_that_is_replaced_keeps_its_mode_and_its_links() {
    let scratch = Scratch::new();
    for (name, command) in [
        (
            "c.json",
            "train --simplex 2 --levels 2 --output link.c.json",
        ),
        (
            "r.sigmf-meta",
            "simulate --rounds 1 --record link.r.sigmf-meta",
        ),
        (
            "m.csv",
            "simulate --rounds 2 --set air.snr_steps=[[0,-40],[1,20]] --output link.m.csv",
        ),
    ] {
        scratch.write(name, "old");
        fs::set_permissions(scratch.path(name), fs::Permissions::from_mode(0o640)).unwrap();
        symlink(name, scratch.path(&format!("link.{name}"))).unwrap();
        scratch
            .run(&format!("{command} --seed 1 --force"))
            .expect(0, "");
        assert!(scratch.read(name).len() > 100, "{name}");
        assert_eq!(
            fs::metadata(scratch.path(name))
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o640
        );
    }
}

#[test]
fn lost_rounds_are_on_disk_at_once_and_get_their_columns_with_the_first_answer() {
    let scratch = Scratch::new();
    let mut child = scratch
        .command("simulate --snr-db -40 --rounds 100000 --seed 1 --json --output killed.csv")
        .spawn()
        .unwrap();
    assert_eq!(
        BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .take(5)
            .count(),
        5
    );
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(scratch.text("killed.csv").matches(",lost,").count() >= 5);

    scratch.json("simulate --rounds 4 --dimension 2 --set air.snr_steps=[[0,-40],[2,20]] --seed 1 --output means.npy");
    let table = scratch.read("means.npy.csv");
    let rows = Vec::from_iter(
        csv::Reader::from_reader(&table[..])
            .records()
            .map(Result::unwrap),
    );
    assert!(rows.iter().map(|row| (&row[1], row[4].is_empty())).eq([
        ("lost", true),
        ("lost", true),
        ("ok", false),
        ("ok", false)
    ]));
    let array = scratch.read("means.npy");
    let means: Vec<f64> = npyz::NpyFile::new(&array[..]).unwrap().into_vec().unwrap();
    assert!(
        means
            .iter()
            .map(|mean| mean.is_nan())
            .eq([true, true, true, true, false, false, false, false])
    );
}

#[test]
fn a_sweeps_shards_merge_wherever_its_centroids_lie() {
    let scratch = Scratch::new();
    for (shard, folder) in [(1, "here"), (2, "there")] {
        fs::create_dir(scratch.path(folder)).unwrap();
        scratch.json(&format!(
            "train --simplex 3 --levels 4 --seed 1 --output {folder}/{folder}.json"
        ));
        let settings = format!(
            "settings = {{ centroids = '{folder}.json', distribution = 'simplex', devices = 2 }}"
        );
        scratch.write(
            &format!("{folder}/study.toml"),
            format!("trials = 2\n{settings}\n[axes]\nantennas = [2, 4]\n"),
        );
        scratch
            .run(&format!(
                "sweep {folder}/study.toml --output out --shard {shard}/2"
            ))
            .expect(0, "");
    }
    scratch
        .run("sweep here/study.toml --output out --merge")
        .expect(0, "study.csv");
}

#[test]
fn no_control_character_of_a_name_is_printed_or_tabled() {
    let scratch = Scratch::new();
    scratch.write("a.csv", "0.1,0.2\n");
    let name = "x\x1b[2J\x07\u{9b}y";
    scratch.write(
        &format!("{name}.toml"),
        "trials = 2\n[axes]\nantennas = [2]\n",
    );
    let mut all = String::new();
    for command in [
        format!("transmit --values a.csv --output {name}"),
        format!(
            "simulate --rounds 1 --seed 1 --interferer {name}.sigmf-meta,-30 --output means.csv"
        ),
        format!("train --simplex 2 --levels 2 --output {name}.json"),
        format!("train --simplex 2 --levels 2 --output {name}.json --json --force"),
        format!("inspect {name}.sigmf-meta"),
        format!("sweep {name}.toml"),
        format!("replay {name}.absent"),
        format!("simulate --devices {name}"),
    ] {
        let ran = scratch.run(&command);
        all += &(ran.stdout + &ran.stderr);
    }
    all += &scratch.text("means.csv");
    assert!(all.matches("[2J").count() >= 8, "{all}");
    assert!(
        !all.contains(|letter: char| letter.is_control() && letter != '\n'),
        "{all:?}"
    );
}
