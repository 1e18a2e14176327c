//! Results files, and that nothing is lost.

use std::io::{BufRead, BufReader};

use crate::support::{Ran, Scratch, numbers};

#[test]
fn results_go_to_csv_and_npy_with_lost_rounds_left_blank() {
    let (scratch, flags) = (
        Scratch::new(),
        "simulate --devices 1 --dimension 2 --rounds 8 --seed 5 --set air.dropout_chance=0.5",
    );
    let rounds = scratch
        .json(&format!("{flags} --output means.csv"))
        .rounds();
    scratch.json(&format!("{flags} --output means.npy"));
    let array: Vec<f64> = npyz::NpyFile::new(&scratch.read("means.npy")[..])
        .unwrap()
        .into_vec()
        .unwrap();
    type Row = (u32, String, u32, String, Option<f64>, Option<f64>);
    let table: Vec<Row> = csv::Reader::from_path(scratch.path("means.csv"))
        .unwrap()
        .deserialize()
        .map(Result::unwrap)
        .collect();
    assert!(
        table.len() == 8
            && array.len() == 16
            && ["ok", "lost"]
                .iter()
                .all(|status| table.iter().any(|row| row.1 == *status))
    );
    for ((round, row), means) in rounds.iter().zip(table).zip(array.chunks(2)) {
        let expected = if round["mean"].is_null() {
            Vec::new()
        } else {
            numbers(&round["mean"])
        };
        assert_eq!(row.4.into_iter().chain(row.5).collect::<Vec<_>>(), expected);
        assert_eq!(
            means
                .iter()
                .copied()
                .filter(|mean| !mean.is_nan())
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn no_output_is_overwritten_without_the_flag_and_no_input_even_with_it() {
    let scratch = Scratch::new();
    scratch.write("values.csv", "0.5\n");
    scratch.json("simulate --seed 1 --rounds 1 --record run");
    for (command, file) in [
        (
            "simulate --seed 1 --rounds 1 --record a.sigmf-meta",
            "a.sigmf-data",
        ),
        (
            "transmit --seed 1 --values values.csv --output b",
            "b.sigmf-meta",
        ),
        ("replay run --output c.csv", "c.csv"),
        ("inspect run --report d.html", "d.html"),
        (
            "train --seed 1 --simplex 3 --levels 2 --output e.json",
            "e.json",
        ),
        ("train --steps 2 --output f.json", "f.json"),
        (
            "sweep paper-hardening --trials 2 --output .",
            "paper-hardening.csv",
        ),
    ] {
        scratch.write(file, "precious");
        scratch.run(command).expect(1, "--force");
        assert_eq!(scratch.text(file), "precious");
        scratch.run(&format!("{command} --force")).expect(0, "");
        assert_ne!(scratch.read(file), b"precious");
    }
    scratch
        .run("inspect run --report run.sigmf-data --force")
        .expect(2, "both an input and the output");
    scratch
        .run("train --samples values.csv --output values.csv --force")
        .expect(2, "both an input and the output");
}

#[test]
fn a_recording_opens_after_a_kill_and_is_finished_after_a_signal() {
    for signal in ["KILL", "INT", "TERM"] {
        let scratch = Scratch::new();
        let mut child = scratch
            .command("simulate --rounds 100000 --seed 1 --record run --json")
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let mut printed: Vec<String> = lines.by_ref().take(3).collect();
        scratch
            .shell(&format!("kill -{signal} {}", child.id()))
            .expect(0, "");
        printed.extend(lines);
        let live = Ran {
            stdout: printed.join("\n"),
            ..Ran::new(signal, child.wait_with_output().unwrap())
        };
        let replayed = scratch.json("replay run").results();
        assert_eq!(replayed[..live.results().len()], live.results());
        assert!(
            signal == "KILL" || live.expect(0, "summary").figure("rounds") == replayed.len() as f64
        );
    }
}

#[test]
fn a_full_disk_ends_the_run_and_leaves_a_readable_recording() {
    let scratch = Scratch::new();
    // A limit on the size of files fails a write as a full disk does.
    let live = scratch
        .shell("trap '' XFSZ; ulimit -f 1501; $AIRCOMP simulate --seed 1 --record run --json")
        .expect(1, "readable up to here");
    let replayed = scratch.json("replay run");
    assert!(
        replayed.results()[..3] == live.results()[..3]
            && !replayed.stderr.contains("middle of a sample")
    );
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let ran = Scratch::new()
        .shell("AIRCOMP_LOG=warn $AIRCOMP simulate --rounds 100000 --seed 1 | head -n 2")
        .expect(0, "");
    assert_eq!(ran.stderr, "");
}

#[test]
fn a_table_keeps_all_that_was_asked_for_and_an_array_gets_one_beside_it() {
    let scratch = Scratch::new();
    let flags = "simulate --rounds 3 --dimension 2 --seed 4 --histogram --function max,quantile:0.9 --min-devices 10 --senders 9";
    let rounds = scratch.json(&format!("{flags} --output a.csv")).rounds();
    let mut table = csv::Reader::from_path(scratch.path("a.csv")).unwrap();
    assert_eq!(
        table
            .headers()
            .unwrap()
            .iter()
            .collect::<Vec<_>>()
            .join(","),
        "round,status,devices,reason,mean_0,mean_1,std_error_0,std_error_1,max_0,max_1,quantile:0.9_0,quantile:0.9_1,\
         histogram_0,histogram_1,true_devices,true_mean_0,true_mean_1,air"
    );
    let rows: Vec<_> = table.records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 3);
    for (row, round) in rows.iter().zip(&rounds) {
        let number = |column: usize| row[column].parse::<f64>().unwrap();
        assert_eq!([&row[1], &row[14], &row[17]], ["suspect", "9", "impaired"]);
        assert_eq!(
            [
                &round["max"][1],
                &round["quantile:0.9"][0],
                &round["true_mean"][1]
            ]
            .map(|own| own.as_f64().unwrap()),
            [9, 10, 16].map(number)
        );
        assert_eq!(
            round["histogram"][1].to_string(),
            format!("[{}]", row[13].replace(' ', ","))
        );
    }
    scratch.json(&format!("{flags} --output b.npy"));
    assert_eq!(scratch.text("b.npy.csv"), scratch.text("a.csv"));
    std::fs::remove_file(scratch.path("b.npy")).unwrap();
    scratch
        .run(&format!("{flags} --output b.npy"))
        .expect(1, "b.npy.csv: already exists");
}

#[test]
fn a_closed_pipe_cuts_no_file_short() {
    let scratch = Scratch::new();
    // More than a pipe holds, so that the reader is gone before the run ends.
    let run = "$AIRCOMP simulate --json --rounds 60 --devices 2 --antennas 2 --seed 1";
    scratch
        .shell(&format!("{run} --output p.csv | head -1"))
        .expect(0, "");
    assert_eq!(scratch.text("p.csv").lines().count(), 61);
    scratch
        .shell(&format!("{run} --record p.sigmf-meta | head -1"))
        .expect(0, "");
    assert_eq!(scratch.json("replay p").figure("rounds"), 60.0);
}

#[test]
fn a_sweeps_words_stay_text_and_it_names_its_air() {
    let scratch = Scratch::new();
    let sweep = r#"title = "a\b\u001b[2Jb"
        trials = 2
        settings = { devices = 2 }
        axes = { snr_db = [-5, 20] }
        series = [{ label = "=1+1\u001b", settings = { air = "impaired" } }, { label = "plain" }]"#;
    scratch.write("words.toml", sweep);
    let ran = scratch.run("sweep words.toml --output .").expect(0, "");
    assert!(ran.stderr.is_empty(), "{}", ran.stderr);
    let table = scratch.text("words.csv");
    let rows: Vec<&str> = table.lines().collect();
    let column = rows[0].split(',').position(|name| name == "air").unwrap();
    let air = |row: usize| rows[row].split(',').nth(column);
    assert!(
        rows[1].starts_with("'=1+1 ,-5,") && air(1) == Some("impaired") && air(3) == Some("ideal"),
        "{table}"
    );
    assert!(
        !(table + &scratch.text("words.svg"))
            .contains(|letter: char| letter.is_control() && letter != '\n')
    );
}

#[test]
fn planning_does_not_speak_of_a_capture() {
    let ran = Scratch::new()
        .run("plan --devices 2 --antennas 2 --rounds 16")
        .expect(0, "Q*");
    assert!(!ran.stderr.contains("capture"), "{}", ran.stderr);
}

#[test]
fn a_full_disk_leaves_whole_rows_and_whole_stages() {
    let scratch = Scratch::new();
    let limited = |kib: usize, flags: &str| {
        let line =
            format!("ulimit -f {kib}; $AIRCOMP simulate --seed 1 --rounds 99 --json {flags}");
        scratch
            .shell(&line)
            .expect(1, "File too large")
            .rounds()
            .len()
    };
    let rounds = limited(21, "--output means.npy");
    let table = scratch.text("means.npy.csv");
    let columns: Vec<usize> = table.lines().map(|line| line.split(',').count()).collect();
    assert!(rounds > 2 && table.ends_with('\n') && columns == vec![columns[0]; 1 + rounds]);
    assert_eq!(scratch.read("means.npy").len(), 128 + 8 * 48 * rounds);
    let rounds = limited(300, "--stages stages.npz");
    assert!(rounds > 2 && members(&scratch, "stages.npz") == 8 * rounds);
}

/// Each is read to its end, which checks its CRC.
fn members(scratch: &Scratch, name: &str) -> usize {
    let mut archive = zip::ZipArchive::new(std::io::Cursor::new(scratch.read(name))).unwrap();
    for index in 0..archive.len() {
        std::io::copy(&mut archive.by_index(index).unwrap(), &mut std::io::sink()).unwrap();
    }
    archive.len()
}

#[test]
fn no_run_replaces_the_files_of_one_that_is_going_on_and_stages_open_after_a_kill() {
    let scratch = Scratch::new();
    let outputs = ["--output means.csv", "--record run", "--stages stages.npz"];
    let mut child = scratch
        .command(&format!(
            "simulate --rounds 100000 --seed 1 --json {}",
            outputs.join(" ")
        ))
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_eq!(lines.by_ref().take(3).count(), 3);
    for output in outputs {
        scratch
            .run(&format!("simulate --rounds 1 --force {output}"))
            .expect(1, "is being written by another run");
    }
    // With nobody reading, it soon waits in a print, between two rounds' writes.
    let length = || scratch.path("means.csv").metadata().unwrap().len();
    let mut last = 0;
    while std::mem::replace(&mut last, length()) != last {
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(members(&scratch, "stages.npz") >= 8 * (3 + lines.count()));
    scratch.json(&format!(
        "simulate --rounds 1 --force {}",
        outputs.join(" ")
    ));
}
