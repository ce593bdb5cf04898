//! JSON from outside: the lines of a batch or an export, a store's replies, and applications' events.
#![no_main]

use labtap_fuzz::{key, seal};
use labtap_protocols::application::Contract;
use labtap_protocols::audit::{
    Conflict, Hash, Head, Link, Receipt, Seq, Verifier, rechain, without_newline,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    batch(input);
    if let Ok(receipt) = serde_json::from_slice::<Receipt>(input) {
        let again = serde_json::to_vec(&receipt).unwrap();
        assert_eq!(serde_json::from_slice::<Receipt>(&again).unwrap(), receipt);
    }
    drop(serde_json::from_slice::<Conflict>(input));
    if let Ok(request) = serde_json::from_slice(input)
        && let Ok(drafts) = (Contract { codes: Vec::new(), key: key() }).read(request, "tx")
    {
        for line in drafts.iter().map(seal) {
            let mut head = Head { seq: Seq(41), ..Link::parse(&line).unwrap().before() };
            let before = head;
            Link::parse(&rechain(&line, &mut head).unwrap()).unwrap().follows(&before).unwrap();
        }
    }
});

/// Reads lines as the store does. The verifier must take exactly those that the store would.
fn batch(body: &[u8]) {
    let (mut verifier, mut head) = (Verifier::default(), None);
    for line in body.split_inclusive(|byte| *byte == b'\n').map(without_newline) {
        let Ok(link) = Link::parse(line) else {
            return assert!(verifier.check(line).is_err());
        };
        let before = *head.get_or_insert_with(|| {
            verifier.resume(link.before());
            link.before()
        });
        if link.stream != before.stream {
            return assert!(link.follows(&before).is_err());
        }
        let is_next = link.seq.0 == before.seq.0 + 1 && link.prev == before.hash;
        assert_eq!(link.follows(&before).is_ok(), is_next);
        head = is_next.then(|| Head { seq: link.seq, hash: Hash::of(line), ..before });
        assert_eq!(verifier.check(line).ok(), head);
        if !is_next {
            return;
        }
    }
}
