//! Simulated analyzers that record what was acknowledged, and a checker that compares the store
//! with that record.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::losses::{Loss, unexcused};
use super::wire::{ACK, Analyzer, ENQ, EOT, astm_result, frames, hl7_result, mllp, with_timeouts};
use super::{Lab, Store, column, is_message, sha256, wait_until, with_code};

pub(crate) struct Load {
    acknowledged: Arc<AtomicUsize>,
    addresses: Arc<Mutex<HashMap<&'static str, String>>>,
    is_over: Arc<AtomicBool>,
    protocols: Vec<&'static str>,
    analyzers: Vec<JoinHandle<Vec<Sent>>>,
}

/// One message. Each is sent once, so no sample may be stored twice.
struct Sent {
    sample: String,
    link: &'static str,
    sent_at: Timestamp,
    /// When the last acknowledgement of any part arrived.
    acknowledged_at: Timestamp,
    /// The part that was acknowledged: all of the message, none of it, or (in ASTM) its first
    /// records.
    acknowledged: String,
    whole: String,
}

pub(crate) struct SentLog(Vec<Vec<Sent>>);

impl Load {
    /// Starts one analyzer for each item of `protocols`, on the link whose id is that protocol's
    /// name.
    pub(crate) fn start(lab: &Lab, protocols: &[&'static str]) -> Self {
        let mut load = Self {
            acknowledged: Arc::default(),
            addresses: Arc::default(),
            is_over: Arc::default(),
            protocols: protocols.into(),
            analyzers: Vec::new(),
        };
        load.attach(lab);
        load.analyzers = protocols
            .iter()
            .enumerate()
            .map(|(number, protocol)| load.spawn(number, protocol))
            .collect();
        load
    }

    pub(crate) fn attach(&self, lab: &Lab) {
        let addresses =
            self.protocols.iter().map(|protocol| (*protocol, lab.address(protocol))).collect();
        *self.addresses.lock().unwrap() = addresses;
    }

    /// Stops new connections, since another test may get the ports once the agent is gone.
    pub(crate) fn detach(&self) {
        self.addresses.lock().unwrap().clear();
    }

    #[track_caller]
    pub(crate) fn wait_for_more(&self, messages: usize) {
        let goal = self.acknowledged.load(SeqCst) + messages;
        wait_until("more traffic", || self.acknowledged.load(SeqCst) >= goal);
    }

    pub(crate) fn finish(self) -> SentLog {
        self.is_over.store(true, SeqCst);
        SentLog(self.analyzers.into_iter().map(|analyzer| analyzer.join().unwrap()).collect())
    }

    fn spawn(&self, number: usize, protocol: &'static str) -> JoinHandle<Vec<Sent>> {
        let acknowledged = self.acknowledged.clone();
        let addresses = self.addresses.clone();
        let is_over = self.is_over.clone();
        std::thread::spawn(move || {
            let mut sent_log = Vec::new();
            let mut link = None;
            while !is_over.load(SeqCst) && Arc::strong_count(&is_over) > 1 {
                let connect = || {
                    TcpStream::connect(addresses.lock().unwrap().get(protocol)?)
                        .ok()
                        .map(with_timeouts)
                };
                let Some(mut socket) = link.take().or_else(connect) else {
                    std::thread::sleep(Duration::from_millis(5));
                    continue;
                };
                let id = format!("{number}-{}", sent_log.len());
                let now = Timestamp::now();
                let mut sent = Sent {
                    sample: format!("S-{id}"),
                    link: protocol,
                    sent_at: now,
                    acknowledged_at: now,
                    acknowledged: String::new(),
                    whole: String::new(),
                };
                let outcome = if protocol == "hl7" {
                    sent.as_hl7(&mut socket, &id)
                } else {
                    sent.as_astm(&mut socket)
                };
                link = outcome.ok().map(|()| socket);
                if sent.acknowledged == sent.whole {
                    acknowledged.fetch_add(1, SeqCst);
                } else {
                    std::thread::sleep(Duration::from_millis(5));
                }
                sent_log.push(sent);
            }
            sent_log
        })
    }
}

impl Sent {
    fn as_hl7(&mut self, link: &mut TcpStream, id: &str) -> io::Result<()> {
        self.whole = hl7_result(id);
        link.write_all(&mllp(&self.whole))?;
        if link.try_ack()? == format!("AA|{id}") {
            self.acknowledged = self.whole.clone();
            self.acknowledged_at = Timestamp::now();
        }
        Ok(())
    }

    fn as_astm(&mut self, link: &mut TcpStream) -> io::Result<()> {
        let records = astm_result(&self.sample);
        self.whole = records.concat();
        if link.try_exchange(&[ENQ])? == ACK {
            for (frame, record) in frames(&records).iter().zip(&records) {
                if link.try_exchange(frame)? != ACK {
                    break;
                }
                self.acknowledged += record;
                self.acknowledged_at = Timestamp::now();
            }
        }
        link.write_all(&[EOT])
    }
}

impl SentLog {
    /// How many messages were acknowledged in full.
    pub(crate) fn acknowledged(&self) -> usize {
        self.0.iter().flatten().filter(|sent| sent.acknowledged == sent.whole).count()
    }

    /// Delivers what is left, and checks that each acknowledged byte is in the store once, in order.
    pub(crate) fn assert_all_stored(&self, lab: &mut Lab, store: &Store) {
        let lost = self.lost(&final_events(lab, store));
        assert!(lost.is_empty(), "{} was acknowledged and is lost", lost[0]);
    }

    /// Like `assert_all_stored`, for a fault that must lose some messages. Checks that a gap event
    /// accounts for each loss, and returns how many acknowledged messages were lost.
    pub(crate) fn assert_losses_recorded(&self, lab: &mut Lab, store: &Store) -> usize {
        let events = final_events(lab, store);
        let lost = self.lost(&events);
        let unexcused = unexcused(&lost, &events);
        assert!(
            unexcused.is_empty(),
            "{} of {} losses are not recorded, first {}. The gaps are {}",
            unexcused.len(),
            lost.len(),
            unexcused[0],
            Value::from(with_code(&events, "AUDIT_WRITE_FAILED"))
        );
        lost.len()
    }

    fn lost(&self, events: &[Value]) -> Vec<Loss> {
        let mut places = HashMap::new();
        for (place, sample) in column(events, "/context/sample_ids/0").into_iter().enumerate() {
            if !sample.is_empty() && is_message(&events[place]) {
                assert!(places.insert(sample, place).is_none(), "{sample} is stored twice");
            }
        }
        let mut lost = Vec::new();
        for analyzer in &self.0 {
            let mut last = None;
            let mut unfollowed = lost.len();
            for sent in analyzer.iter().filter(|sent| sent.acknowledged.contains(&sent.sample)) {
                // A message also counts as lost if only part of it reached the store.
                let place = places.get(&*sent.sample).copied().filter(|place| {
                    events[*place]["payload"]["bytes"].as_u64()
                        >= Some(sent.acknowledged.len() as u64)
                });
                let Some(place) = place else {
                    lost.push(Loss {
                        sample: sent.sample.clone(),
                        link: sent.link,
                        sent_at: sent.sent_at,
                        acknowledged_at: sent.acknowledged_at,
                        next_stored: None,
                    });
                    continue;
                };
                lost[unfollowed..].iter_mut().for_each(|loss| loss.next_stored = Some(place));
                unfollowed = lost.len();
                let payload = &events[place]["payload"];
                let stored = &sent.whole[..payload["bytes"].as_u64().unwrap() as usize];
                assert!(
                    stored.starts_with(&sent.acknowledged) && payload["sha256"] == sha256(stored),
                    "{} is damaged",
                    sent.sample
                );
                if sent.acknowledged == sent.whole {
                    assert!(last.replace(place) < Some(place), "{} is out of order", sent.sample);
                }
            }
            let was_heard = analyzer.iter().any(|sent| sent.acknowledged == sent.whole);
            assert!(was_heard, "an analyzer had nothing acknowledged");
        }
        lost
    }
}

/// Delivers what is left, verifies both ends, and returns the events in the store.
fn final_events(lab: &mut Lab, store: &Store) -> Vec<Value> {
    // A clean restart makes the agent report any unfinished message or gap.
    lab.stop();
    lab.start();
    lab.wait_until_delivered();
    lab.run(&["verify"]).ok();
    store.run(&["verify"]).ok();
    let events = store.events();
    assert_eq!(
        column(&events, "/id").into_iter().collect::<HashSet<_>>().len(),
        events.len(),
        "an event is stored twice"
    );
    events
}
