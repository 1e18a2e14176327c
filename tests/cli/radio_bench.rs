//! A server and its devices as separate processes on the virtual radio.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

use crate::support::{Ran, Scratch, floor, mean_of, mse, numbers, random_values};

const MODULE_FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/virtual-radio");
pub const COLUMNS: usize = 48;

/// How long the benches of `radio_targets` run. `RADIO_ROUNDS=100` gives the figures of docs/accuracy.md.
pub fn bench_rounds() -> usize {
    std::env::var("RADIO_ROUNDS").map_or(14, |rounds| rounds.parse().unwrap())
}

/// Runs the calling test again in a network and a process namespace of its own, where SoapySDR can
/// reach no host and no child outlives the test. Only there does it give a bench.
pub fn isolated() -> Option<Bench> {
    if std::env::var_os("VIRTUAL_RADIO_AIR").is_some() {
        assert!(
            Command::new("ip")
                .args(["link", "set", "lo", "up"])
                .status()
                .unwrap()
                .success()
        );
        return Some(Bench {
            scratch: Scratch::new(),
            columns: COLUMNS,
            device_flags: "",
            devices: Vec::new(),
        });
    }
    static IS_BUILT: LazyLock<bool> = LazyLock::new(|| {
        Command::new(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/virtual-radio/build.sh"
        ))
        .arg(MODULE_FOLDER)
        .status()
        .unwrap()
        .success()
    });
    assert!(*IS_BUILT);
    let (scratch, thread) = (Scratch::new(), std::thread::current());
    let mut command = scratch.program("timeout");
    command.args(["--signal=KILL", &(15 * bench_rounds()).to_string()]);
    command.args("unshare --map-root-user --net --pid --fork --kill-child".split(' '));
    command.arg(std::env::current_exe().unwrap()).args([
        "--exact",
        thread.name().unwrap(),
        "--nocapture",
    ]);
    // With another root no installed driver is loaded, so no test can open a real radio.
    let folder = Command::new("pkg-config")
        .args(["--variable=libdir", "SoapySDR"])
        .output()
        .unwrap()
        .stdout;
    let remote = format!(
        "{}/SoapySDR/modules0.8/libremoteSupport.so",
        String::from_utf8_lossy(&folder).trim()
    );
    command
        .env("SOAPY_SDR_ROOT", scratch.path(""))
        .env("SOAPY_SDR_PLUGIN_PATH", format!("{MODULE_FOLDER}:{remote}"));
    let output = command
        .env("VIRTUAL_RADIO_AIR", scratch.path("air"))
        .env("VIRTUAL_RADIO_SPEED", "20")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && report.contains(" 1 passed"),
        "{report}"
    );
    print!("{}", String::from_utf8_lossy(&output.stderr));
    None
}

/// A `[[radio]]` table.
pub fn radio(args: &str, channels: usize, transmits: bool) -> String {
    let list = (0..channels)
        .map(|channel| channel.to_string())
        .collect::<Vec<_>>()
        .join(",");
    let rx = if channels > 0 {
        format!("rx = {{ channels = [{list}], gain = 30, stream_args = 'remote:prot=tcp' }}\n")
    } else {
        String::new()
    };
    format!(
        "[[radio]]\nargs = '{args},channels={channels},speed=20'\n{rx}{}",
        if transmits {
            "tx = { gain = 30 }\n"
        } else {
            ""
        }
    )
}

pub struct Bench {
    pub scratch: Scratch,
    /// Of the ready devices' rows.
    pub columns: usize,
    /// For those of [`Self::add_devices`].
    pub device_flags: &'static str,
    devices: Vec<(Child, Vec<Vec<f64>>)>,
}

impl Bench {
    pub fn write_setup(&self, name: &str, radios: &str) {
        self.scratch
            .write(name, format!("frequency = 2.4GHz\n{radios}"));
    }

    /// Starts a device and waits until it listens.
    pub fn device(&self, args: &str, flags: &str) -> Child {
        self.write_setup(
            "device.toml",
            &format!(
                "patience_s = 60\n{}",
                radio(&format!("driver=virtual,{args}"), 1, true)
            ),
        );
        self.listening_device("", flags)
    }

    fn listening_device(&self, args: &str, flags: &str) -> Child {
        let mut command = self
            .scratch
            .command(&format!("transmit --hw device.toml --json {flags}"));
        let mut child = command
            .env("VIRTUAL_RADIO_ARGS", args)
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut log, stderr) = (Vec::new(), child.stderr.as_mut().unwrap());
        while !log.ends_with(b" Hz\n") {
            let mut byte = [0];
            assert_eq!(
                stderr.read(&mut byte).unwrap(),
                1,
                "{}",
                String::from_utf8_lossy(&log)
            );
            log.extend(byte);
        }
        child
    }

    /// A device with random values for each of `args`, with oscillators from −20 to 20 ppm.
    pub fn add_devices(&mut self, args: &[&str], rounds: usize) {
        for (index, own) in args.iter().enumerate() {
            let (rows, text) = random_values(index as u64, rounds, COLUMNS);
            self.scratch.write("values.csv", text);
            let ppm = 40 * index as i32 / (args.len() as i32 - 1) - 20;
            self.devices.push((
                self.device(
                    &format!("seed={index},ppm={ppm},{own}"),
                    &format!("--values values.csv --seed 1 {}", self.device_flags),
                ),
                rows,
            ));
        }
    }

    /// A ready set-up, or a file of that name, with `keys` added and its frequency and gain switched on.
    pub fn ready_setup(&self, name: &str, keys: &str) -> String {
        let is_file = self.scratch.path(name).exists();
        let text = if is_file {
            self.scratch.text(name)
        } else {
            self.scratch.run(&format!("configs {name}")).stdout
        };
        let text = text
            .replace("# frequency =", "frequency =")
            .replace("# gain =", "gain =");
        format!("{keys}\n{}", text.replace("192.168.1.20", "127.0.0.1"))
    }

    /// `args` go to the virtual radio.
    pub fn add_ready_device(
        &mut self,
        setup: &str,
        keys: &str,
        args: &str,
        flags: &str,
        rounds: usize,
    ) {
        let seed = self.devices.len() as u64;
        let (rows, text) = random_values(seed, rounds, self.columns);
        self.scratch.write("values.csv", text);
        self.scratch.write(
            "device.toml",
            self.ready_setup(setup, &format!("patience_s = 60\n{keys}")),
        );
        let device = self.listening_device(
            &format!("seed={seed},{args}"),
            &format!("--values values.csv {flags}"),
        );
        self.devices.push((device, rows));
    }

    pub fn serve_ready(&self, setup: &str, args: &str, flags: &str) -> Ran {
        self.scratch
            .write("server.toml", self.ready_setup(setup, ""));
        self.run_with_radio(
            &format!("serve --hw server.toml --json {flags}"),
            &format!("seed=99,{args}"),
        )
    }

    pub fn run_with_radio(&self, arguments: &str, args: &str) -> Ran {
        Ran::new(
            arguments,
            self.scratch
                .command(arguments)
                .env("VIRTUAL_RADIO_ARGS", args)
                .output()
                .unwrap(),
        )
    }

    /// A SoapySDRServer on loopback, which ends with the test's namespace.
    pub fn start_remote_server(&self) {
        let start = "export DBUS_SYSTEM_BUS_ADDRESS=unix:path=$PWD/bus
            dbus-daemon --session --fork --address=$DBUS_SYSTEM_BUS_ADDRESS
            VIRTUAL_RADIO_ARGS=seed=98 SoapySDRServer --bind=127.0.0.1:55132 >server.log 2>&1 &
            until (: </dev/tcp/127.0.0.1/55132) 2>/dev/null; do kill -0 $! && sleep 0.1 || exit 1; done";
        self.scratch.shell(start).expect(0, "");
    }

    /// An eight-channel server.
    pub fn write_server(&self, args: &str) {
        self.write_setup(
            "server.toml",
            &format!(
                "patience_s = 2\n{}",
                radio(
                    &format!("driver=virtual,seed=99,ppm=3,rician_k=0,{args}"),
                    8,
                    true
                )
            ),
        );
    }

    /// For any number of devices up to five.
    pub fn serve(&self, flags: &str) -> Ran {
        self.scratch.run(&format!(
            "serve --hw server.toml --devices 5 --min-devices 1 --json {flags}"
        ))
    }

    /// Sends `signal` to the server once it has printed `rounds` rounds.
    pub fn serve_until(&self, rounds: usize, signal: &str, flags: &str) -> Ran {
        self.serve_while(|printed| printed.len() < rounds, signal, flags)
    }

    /// Sends `signal` to the server once the lines that it has printed no longer pass `goes_on`.
    pub fn serve_while(
        &self,
        goes_on: impl Fn(&[String]) -> bool,
        signal: &str,
        flags: &str,
    ) -> Ran {
        let mut child = self
            .scratch
            .command(&format!(
                "serve --hw server.toml --devices 5 --min-devices 1 --json {flags}"
            ))
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let mut printed = Vec::new();
        while goes_on(&printed)
            && let Some(line) = lines.next()
        {
            printed.push(line);
        }
        self.signal(&child, signal);
        printed.extend(lines);
        Ran {
            stdout: printed.join("\n"),
            ..Ran::new(flags, child.wait_with_output().unwrap())
        }
    }

    pub fn signal(&self, child: &Child, signal: &str) {
        self.scratch
            .shell(&format!("kill -{signal} {}", child.id()));
    }

    /// Waits for the devices to end by themselves.
    pub fn finished_devices(&mut self) -> Vec<Ran> {
        let finish =
            |(child, _): (Child, _)| Ran::new("transmit", child.wait_with_output().unwrap());
        self.devices.drain(..).map(finish).collect()
    }

    /// Stops the devices, and returns what each printed beside its values.
    pub fn stop_devices(&mut self) -> Vec<(Ran, Vec<Vec<f64>>)> {
        self.devices
            .iter()
            .for_each(|(child, _)| self.signal(child, "TERM"));
        self.devices
            .drain(..)
            .map(|(child, rows)| {
                (
                    Ran::new("transmit", child.wait_with_output().unwrap()),
                    rows,
                )
            })
            .collect()
    }
}

/// Asserts that each `ok` round is the mean of the rows that the devices last reported for a round
/// of that number, and returns the MSE of them all over the floor.
pub fn check_against(server: &Ran, devices: &[(Ran, Vec<Vec<f64>>)]) -> f64 {
    let reports: Vec<Vec<Value>> = devices.iter().map(|(ran, _)| ran.rounds()).collect();
    let trusted = server
        .rounds()
        .into_iter()
        .filter(|round| round["status"] == "ok");
    let ratios: Vec<f64> = trusted
        .map(|round| {
            let is_full = round["devices"] == devices.len();
            let sent = reports
                .iter()
                .zip(devices)
                .filter_map(|(own, (ran, rows))| {
                    let is_of_round = |report: &&Value| report["round"] == round["round"];
                    // A killed device may not have printed its last reports. It was on the same row as the others.
                    let is_unreported = is_full && ran.code.is_none();
                    let unprinted = || reports.iter().flatten().find(is_of_round);
                    let report = own
                        .iter()
                        .rfind(is_of_round)
                        .or_else(|| unprinted().filter(|_| is_unreported))
                        // Samples that a Pluto loses on their way in look like a slip, though its burst was on time.
                        .filter(|report| {
                            report["status"] == "sent" || (report["status"] == "slipped" && is_full)
                        })?;
                    Some(&rows[report["row"].as_u64().unwrap() as usize])
                });
            let rows: Vec<&Vec<f64>> = sent.collect();
            let ratio = mse(&numbers(&round["mean"]), &mean_of(&rows)) / floor(rows.len());
            assert!(
                round["devices"] == rows.len() && ratio < 3.0,
                "{} devices sent, and the error is {ratio} floors: {round}",
                rows.len()
            );
            ratio
        })
        .collect();
    ratios.iter().sum::<f64>() / ratios.len() as f64
}
