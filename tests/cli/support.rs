//! Runs the binary in a scratch folder, and reads what it prints.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.path("")).env(
            "AIRCOMP_CACHE",
            concat!(env!("CARGO_TARGET_TMPDIR"), "/cache"),
        );
        command.env("AIRCOMP", env!("CARGO_BIN_EXE_aircomp"));
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    /// `$PROJECT` stands for the project's folder.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_aircomp"));
        command.args(
            arguments
                .split_whitespace()
                .map(|word| word.replace("$PROJECT", env!("CARGO_MANIFEST_DIR"))),
        );
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::new(arguments, self.command(arguments).output().unwrap())
    }

    /// With `--json`, and expected to succeed.
    pub fn json(&self, arguments: &str) -> Ran {
        self.run(&format!("{arguments} --json")).expect(0, "")
    }

    pub fn piped(&self, arguments: &str, input: Vec<u8>) -> Ran {
        let mut child = self
            .command(arguments)
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let mut pipe = child.stdin.take().unwrap();
        // Odd sizes, so that reads end mid-sample.
        std::thread::spawn(move || {
            input
                .chunks(4999)
                .try_for_each(|piece| pipe.write_all(piece))
        });
        Ran::new(arguments, child.wait_with_output().unwrap())
    }

    /// A shell line, in which `$AIRCOMP` is the binary.
    pub fn shell(&self, line: &str) -> Ran {
        Ran::new(
            line,
            self.program("bash")
                .args(["-o", "pipefail", "-c", line])
                .output()
                .unwrap(),
        )
    }
}

pub fn simulate(flags: &str) -> Ran {
    Scratch::new().json(&format!("simulate {flags}"))
}

#[derive(Debug)]
pub struct Ran {
    pub arguments: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn new(arguments: &str, output: Output) -> Self {
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!stderr.contains("panicked"), "{arguments}: {stderr}");
        Self {
            arguments: arguments.into(),
            code: output.status.code(),
            stdout,
            stderr,
        }
    }

    /// Asserts the exit status, and that either stream holds `words`.
    #[track_caller]
    pub fn expect(self, code: i32, words: &str) -> Self {
        let is_said = self.stderr.contains(words) || self.stdout.contains(words);
        assert!(
            self.code == Some(code) && is_said,
            "`{}` should exit {code} saying {words:?}, but gave {:?}:\n{}{:.2000}",
            self.arguments,
            self.code,
            self.stderr,
            self.stdout
        );
        self
    }

    fn lines(&self) -> impl Iterator<Item = Value> {
        self.stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
    }

    pub fn rounds(&self) -> Vec<Value> {
        self.lines()
            .filter(|line| line.get("summary").is_none())
            .collect()
    }

    pub fn summary(&self) -> Value {
        self.lines().last().unwrap()["summary"].take()
    }

    pub fn figure(&self, name: &str) -> f64 {
        self.summary()[name]
            .as_f64()
            .unwrap_or_else(|| panic!("{name} is missing from {}", self.summary()))
    }

    /// What a replay must reproduce.
    pub fn results(&self) -> Vec<[Value; 4]> {
        self.rounds()
            .iter()
            .map(|round| ["round", "status", "devices", "mean"].map(|key| round[key].clone()))
            .collect()
    }

    pub fn statuses(&self) -> Vec<String> {
        self.rounds()
            .iter()
            .map(|round| round["status"].as_str().unwrap().into())
            .collect()
    }

    pub fn ok_rounds(&self) -> Vec<Value> {
        let mut rounds = self.rounds();
        rounds.retain(|round| round["status"] == "ok");
        rounds
    }

    #[track_caller]
    pub fn expect_within(self, times_the_floor: f64) -> Self {
        let ratio = self.figure("mse") / self.figure("floor_mse");
        assert!(
            ratio <= times_the_floor && self.figure("lost") == 0.0,
            "`{}` is at {ratio:.2} times the floor: {}",
            self.arguments,
            self.summary()
        );
        self
    }
}

pub fn numbers(value: &Value) -> Vec<f64> {
    value
        .as_array()
        .unwrap()
        .iter()
        .map(|number| number.as_f64().unwrap())
        .collect()
}

pub fn mse(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / a.len() as f64
}

/// At the default Q and range.
pub fn floor(devices: usize) -> f64 {
    1.0 / (6 * devices * 31 * 31) as f64
}

/// A device's values, as rows and as CSV.
pub fn random_values(seed: u64, rounds: usize, columns: usize) -> (Vec<Vec<f64>>, String) {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(seed);
    let rows: Vec<Vec<f64>> = (0..rounds)
        .map(|_| (0..columns).map(|_| rng.random()).collect())
        .collect();
    let text = rows
        .iter()
        .map(|row| row.iter().map(f64::to_string).collect::<Vec<_>>().join(",") + "\n")
        .collect();
    (rows, text)
}

pub fn mean_of(rows: &[&Vec<f64>]) -> Vec<f64> {
    (0..rows[0].len())
        .map(|column| rows.iter().map(|row| row[column]).sum::<f64>() / rows.len() as f64)
        .collect()
}

/// The kinds of values that every test of trust runs on.
pub const DISTRIBUTIONS: [&str; 5] = ["uniform", "votes", "equal", "clustered", "sparse"];

/// A simulated round's MSE over the floor, at the default Q and range.
pub fn floors(round: &Value) -> f64 {
    let devices = round["true_devices"].as_u64().unwrap() as usize;
    mse(&numbers(&round["mean"]), &numbers(&round["true_mean"])) / floor(devices)
}

/// The samples of a recording, with the antennas interleaved.
pub fn samples(scratch: &Scratch, name: &str) -> Vec<num_complex::Complex32> {
    bytemuck::pod_collect_to_vec(&scratch.read(&format!("{name}.sigmf-data")))
}
