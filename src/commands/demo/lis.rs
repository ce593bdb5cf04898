//! A simulated analyzer and a simulated LIS, on the two sides of a relay.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::analyzers::INTERVAL;

const ANALYZER: usize = 0;
const LIS: usize = 1;

pub(super) async fn simulate(relay: String, lis: TcpListener) {
    let work = async {
        let mut ends =
            [TcpStream::connect(relay).await?, lis.accept().await?.0].map(BufReader::new);
        for turn in 1u64.. {
            for (from, message) in conversation(turn) {
                ends[from].write_all(format!("\x0b{message}\r\x1c\r").as_bytes()).await?;
                ends[1 - from].read_until(0x1c, &mut Vec::new()).await?;
                tokio::time::sleep(Duration::from_millis(20 + 7 * (turn % 5))).await;
            }
            tokio::time::sleep(INTERVAL).await;
        }
        Ok::<_, io::Error>(())
    };
    let _ = work.await.inspect_err(|error| tracing::error!("the simulated LIS failed: {error}"));
}

/// A query, an order and a result, each with its reply. The LIS rejects every ninth result.
fn conversation(turn: u64) -> [(usize, String); 6] {
    let now = jiff::Timestamp::now().strftime("%Y%m%d%H%M%S").to_string();
    let sample = format!("S{}", 1000 + turn);
    let header = |kind: &str, id: &str| {
        format!("MSH|^~\\&|SIMULATOR|BENCH|LIS|LAB|{now}||{kind}|{id}{turn}|P|2.5.1")
    };
    let about = format!(
        "PID|1||MRN{turn:06}||Testpatient^Demo||19700101\rSPM|1|{sample}\rORC|NW|{sample}\rOBR|1||{sample}|TSH"
    );
    let verdict = if turn % 9 == 5 { "AE" } else { "AA" };
    [
        (
            ANALYZER,
            format!("{}\rQPD|WOS^Work order step|Q{turn}|{sample}\rRCP|I", header("QBP^Q11", "Q")),
        ),
        (
            LIS,
            format!(
                "{}\rMSA|AA|Q{turn}\rQAK|Q{turn}|OK\rQPD|WOS^Work order step|Q{turn}|{sample}",
                header("RSP^K11", "A")
            ),
        ),
        (LIS, format!("{}\r{about}", header("OML^O33", "O"))),
        (ANALYZER, format!("{}\rMSA|AA|O{turn}", header("ACK^O33", "B"))),
        (
            ANALYZER,
            format!(
                "{}\r{about}\rOBX|1|NM|TSH||2.{}|mIU/L|||||F",
                header("OUL^R22", "R"),
                turn % 10
            ),
        ),
        (LIS, format!("{}\rMSA|{verdict}|R{turn}", header("ACK^R22", "C"))),
    ]
}
