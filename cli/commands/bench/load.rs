//! Running operations side by side, and what that cost.

use std::{
    cell::{Cell, OnceCell, RefCell},
    collections::BTreeMap,
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use clap::{Args, value_parser};
use futures_util::future::{join_all, try_join_all};
use hdrhistogram::Histogram;
use keyvouch_client::{Class, Code, Digest, Result, Secret};
use keyvouch_host::digest_of;
use keyvouch_protocol::ensure;
use serde::Serialize;

use crate::output::{fields, joined};

/// How long a connection's first operation is tried, at a server that sheds load.
const WARM_UP: Duration = Duration::from_secs(30);
/// The wait after a failure.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(super) struct Load {
    /// The secret to fetch. With --spread, {} in it stands for a number
    name: String,
    /// The server. Connections take turns among several, with commas between them
    #[arg(long, required = true, value_delimiter = ',')]
    url: Vec<String>,
    /// Trust only these certificate authorities, given as PEM
    #[arg(long, value_name = "FILE")]
    pub(super) ca_cert: Option<PathBuf>,
    /// Operations under way at once
    #[arg(long, value_name = "COUNT", default_value_t = 64, value_parser = value_parser!(u64).range(1..=4096))]
    connections: u64,
    /// Stop after so long
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Or after so many operations, if that is sooner
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    operations: Option<u64>,
    /// Go round so many secrets of the same value, numbered from 0
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u64).range(1..))]
    spread: u64,
    /// What every reply must hold [default: the same as the first]
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    /// Also report the CPU time and memory of these processes on this machine
    #[arg(long, value_name = "PID", value_delimiter = ',')]
    server_pid: Vec<u32>,
}

#[derive(Serialize)]
pub(super) struct Report {
    operations: u64,
    per_second: u64,
    p50_us: u64,
    p99_us: u64,
    server_cpu_us: Option<u64>,
    server_rss_kib: Option<u64>,
    /// Answers of 429 or 503, and lost ones.
    unavailable: u64,
    /// Refusals and wrong replies, by code.
    failures: BTreeMap<&'static str, u64>,
}

impl Load {
    /// The server for a connection.
    pub(super) fn url(&self, connection: u64) -> &str {
        &self.url[connection as usize % self.url.len()]
    }

    /// Each connection's first operation is not measured, and its refusal ends the run.
    pub(super) async fn run<C>(
        &self,
        connect: impl AsyncFn(u64) -> Result<C>,
        fetch: impl AsyncFn(&C, &str) -> Result<Secret>,
    ) -> Result<Report> {
        let has_place = self.spread == 1 || self.name.contains("{}");
        ensure!(has_place, BadInput, "with --spread, the name needs {{}} where the number goes");
        let expected =
            self.expect.as_deref().map(digest_of).transpose()?.map_or_else(OnceCell::new, OnceCell::from);
        let operate = async |connection: &C, number: u64| {
            // A prime, so that neighbours in time are not neighbours in the database.
            let name = self.name.replace("{}", &(number * 7919 % self.spread).to_string());
            let seen = Digest::of(fetch(connection, &name).await?.expose());
            ensure!(seen == *expected.get_or_init(|| seen), ReplyInvalid, "the secret has another value");
            Ok(())
        };
        let first = async |number| -> Result<C> {
            let connection = connect(number).await?;
            operate(&connection, number).await.map(|()| connection)
        };
        let warm_up = async |number| {
            let started = Instant::now();
            loop {
                match first(number).await {
                    Err(shed) if is_shed(shed.code) && started.elapsed() < WARM_UP => {
                        tokio::time::sleep(PAUSE).await
                    }
                    outcome => return outcome,
                }
            }
        };
        let mut connections = Vec::new();
        for some in (0..self.connections).collect::<Vec<_>>().chunks(64) {
            connections.extend(try_join_all(some.iter().copied().map(&warm_up)).await?);
        }

        let times = Histogram::<u64>::new_with_max(u32::MAX.into(), 3).expect("these bounds are valid");
        let (times, errors, begun) =
            (RefCell::new(times), RefCell::new(Vec::<(Code, u64)>::new()), Cell::new(0));
        let (ticks_before, started) = (self.usage()?.0, Instant::now());
        let repeat = async |connection: &C| {
            while started.elapsed().as_secs() < self.seconds
                && begun.get() < self.operations.unwrap_or(u64::MAX)
            {
                let asked = Instant::now();
                match operate(connection, begun.replace(begun.get() + 1)).await {
                    Ok(()) => times.borrow_mut().saturating_record(asked.elapsed().as_micros() as u64),
                    Err(error) => {
                        tally(&mut errors.borrow_mut(), error.code);
                        tokio::time::sleep(PAUSE).await;
                    }
                }
            }
        };
        join_all(connections.iter().map(repeat)).await;

        let ((ticks, memory), times) = (self.usage()?, times.into_inner());
        let (outages, failures): (Vec<_>, _) =
            errors.take().into_iter().partition(|(code, _)| code.class() == Class::Unavailable);
        let watched = !self.server_pid.is_empty();
        Ok(Report {
            operations: times.len(),
            per_second: (times.len() as f64 / started.elapsed().as_secs_f64()) as u64,
            p50_us: times.value_at_quantile(0.5),
            p99_us: times.value_at_quantile(0.99),
            server_cpu_us: ((ticks - ticks_before) * TICK_US).checked_div(times.len()).filter(|_| watched),
            server_rss_kib: watched.then_some(memory),
            unavailable: outages.iter().map(|(_, count)| count).sum(),
            failures: failures.into_iter().map(|(code, count)| (code.as_str(), count)).collect(),
        })
    }

    /// The servers' ticks of CPU time, and their resident KiB.
    fn usage(&self) -> Result<(u64, u64)> {
        let of = |pid: u32| {
            let [stat, status] =
                ["stat", "status"].map(|file| fs::read_to_string(format!("/proc/{pid}/{file}")).ok());
            let user_and_system = stat?
                .rsplit_once(')')?
                .1
                .split_whitespace()
                .skip(11)
                .take(2)
                .map(|ticks| ticks.parse::<u64>().ok())
                .sum::<Option<u64>>();
            let resident = status?.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<u64>().ok();
            user_and_system.zip(resident)
        };
        self.server_pid.iter().try_fold((0, 0), |sum, pid| {
            let (ticks, memory) =
                of(*pid).ok_or_else(|| Code::BadInput.because(format!("there is no process {pid}")))?;
            Ok((sum.0 + ticks, sum.1 + memory))
        })
    }
}

/// Linux reports times in hundredths of a second.
const TICK_US: u64 = 10_000;

fn is_shed(code: Code) -> bool {
    matches!(code, Code::Overloaded | Code::RateLimited | Code::Unavailable)
}

fn tally(counts: &mut Vec<(Code, u64)>, code: Code) {
    match counts.iter_mut().find(|(known, _)| *known == code) {
        Some((_, count)) => *count += 1,
        None => counts.push((code, 1)),
    }
}

impl Report {
    pub(super) fn passed(&self) -> bool {
        self.failures.is_empty() && self.operations > 0
    }

    pub(super) fn as_text(&self) -> String {
        let milliseconds = |micros: u64| format!("{:.1} ms", micros as f64 / 1000.0);
        fields([
            ("operations", format!("{}, or {} a second", self.operations, self.per_second)),
            ("p50", milliseconds(self.p50_us)),
            ("p99", milliseconds(self.p99_us)),
            ("server CPU", self.server_cpu_us.map(|each| format!("{each} µs each")).unwrap_or_default()),
            (
                "server memory",
                self.server_rss_kib.map(|kib| format!("{} MiB", kib / 1024)).unwrap_or_default(),
            ),
            ("unavailable", self.unavailable.to_string()),
            ("failures", joined(self.failures.iter().map(|(code, count)| format!("{count} {code}")))),
        ])
    }
}
