//! A simulated label printer, and simulated analyzer software that prints labels and writes a log.

use std::io::Write;
use std::path::PathBuf;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use super::analyzers::INTERVAL;

pub(super) async fn simulate_printer(listener: TcpListener) {
    while let Ok((mut job, _)) = listener.accept().await {
        let _ = tokio::io::copy(&mut job, &mut tokio::io::sink()).await;
    }
}

pub(super) async fn simulate_software(printer: String, log: PathBuf) {
    let work = async {
        let mut connection = TcpStream::connect(printer).await?;
        for turn in 1u64.. {
            if turn % 2 == 1 {
                let label = format!(
                    "^XA^FO20,20^FDTestpatient, Demo^FS^FO20,60^BCN,60^FDS{}^FS^PQ2^XZ\r\n",
                    1000 + turn
                );
                connection.write_all(label.as_bytes()).await?;
            }
            let line = if turn % 5 == 1 {
                format!("ERROR E{} probe wash overdue, patient id=MRN{turn:06}", 200 + turn)
            } else {
                "INFO cycle done".into()
            };
            writeln!(std::fs::File::options().append(true).open(&log)?, "{line}")?;
            tokio::time::sleep(INTERVAL).await;
        }
        Ok::<_, std::io::Error>(())
    };
    let _ =
        work.await.inspect_err(|error| tracing::error!("the simulated software failed: {error}"));
}
