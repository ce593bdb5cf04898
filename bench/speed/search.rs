//! Searches and an export at 500,000 events, and again at 5 million.
//!
//! With `LABTAP_DATABASE_URL` set to an empty database, the store is on PostgreSQL.

use std::time::Instant;

use anyhow::Result;
use jiff::Timestamp;

use crate::client::{Client, SimulatedAgent};
use crate::harness::{self, Server, median};

const SIZES: [u64; 2] = [500_000, 5_000_000];
const BATCH: u64 = 5000;

/// One event every five seconds, from the start of 2025.
fn time(number: u64) -> Timestamp {
    Timestamp::constant(1_735_689_600 + 5 * number as i64, 0)
}

pub(crate) fn run() -> Result<()> {
    let folder = harness::folder()?;
    let port = harness::free_port()?;
    let agent_token = harness::token(folder.path(), "agent")?;
    let admin = harness::token(folder.path(), "admin")?;
    let mut agents = (0..10).map(SimulatedAgent::new).collect::<Vec<_>>();
    let mut filled = 0;
    let mut rows = Vec::new();
    for size in SIZES {
        let store = Server::store(folder.path(), port)?;
        let mut client = Client::connect(port, &agent_token)?;
        let started = Instant::now();
        let before = filled;
        while filled < size {
            let simulated = &mut agents[(filled / BATCH % 10) as usize];
            let mut body = Vec::new();
            for number in filled..filled + BATCH {
                simulated.append_event(number, time(number), &mut body);
            }
            client.call("POST /v1/events", &body)?;
            filled += BATCH;
        }
        let rate = (size - before) as f64 / started.elapsed().as_secs_f64();
        // Restart the store, so that its peak memory covers only the reads.
        drop(store);
        let store = Server::store(folder.path(), port)?;
        let mut client = Client::connect(port, &admin)?;
        let queries: [&dyn Fn() -> String; 5] = [
            &|| format!("sampleId=S{}", fastrand::u64(..size / 4)),
            &|| format!("recordId=WS-{}-{}", fastrand::u8(..10), fastrand::u8(..4)),
            &|| format!("actorId=user-{}", fastrand::u8(..50)),
            &|| "actorId=SYSTEM".into(),
            &|| {
                format!("fromDate={0}&toDate={0}", time(fastrand::u64(..size)).strftime("%Y-%m-%d"))
            },
        ];
        let mut row = Vec::new();
        for query in queries {
            let mut one = || {
                let started = Instant::now();
                client
                    .call(&format!("GET /api/compliance/audit/logs?{}", query()), b"")
                    .map(|_| started.elapsed().as_secs_f64() * 1e3)
            };
            row.push(median((0..41).map(|_| one()).collect::<Result<_>>()?));
        }
        let started = Instant::now();
        let bytes = client.call("POST /api/compliance/audit/export", b"")?;
        row.extend([
            bytes as f64 / 1e6,
            started.elapsed().as_secs_f64(),
            store.memory_mb("VmHWM")?,
            rate,
        ]);
        row.push(harness::disk_bytes(&folder.path().join("store"))? as f64 / size as f64);
        rows.push(row);
    }
    let names = [
        "first page by sample, ms",
        "by entity, ms",
        "by user, ms",
        "by the user SYSTEM, ms",
        "by date, ms",
        "whole export, MB",
        "whole export, s",
        "the store's peak MB",
        "events taken a second",
        "bytes in its folder for each",
    ];
    println!("{:30} {:>10} {:>10} {:>6}", "events", SIZES[0], SIZES[1], "ratio");
    for (name, (small, large)) in names.into_iter().zip(rows[0].iter().zip(&rows[1])) {
        println!("{name:30} {small:10.1} {large:10.1} {:6.2}", large / small);
    }
    Ok(())
}
