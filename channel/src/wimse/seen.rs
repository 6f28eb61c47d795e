//! The proofs that have been accepted.

use std::{
    collections::{HashSet, VecDeque},
    sync::{Mutex, PoisonError},
};

use keyvouch_protocol::{Digest, Result, Timestamp, ensure, wimse::PROOF_WINDOW};

/// About 100 MB, or 2,900 requests in each second.
const CAPACITY: usize = 1 << 20;

/// Each is remembered until neither it nor a result that was made for it can still be current.
#[derive(Debug)]
pub(super) struct Seen {
    capacity: usize,
    ids: Mutex<Ids>,
}

#[derive(Debug, Default)]
struct Ids {
    all: HashSet<Digest>,
    oldest_first: VecDeque<(Timestamp, Digest)>,
}

impl Default for Seen {
    fn default() -> Self {
        Self { capacity: CAPACITY, ids: Mutex::default() }
    }
}

impl Seen {
    /// An id counts for one key, so that no caller can use up another's.
    pub(super) fn accept_once(&self, key: &Digest, id: &str, now: Timestamp) -> Result<()> {
        let (id, mut ids) = (
            Digest::of_parts(&[&key.0, id.as_bytes()]),
            self.ids.lock().unwrap_or_else(PoisonError::into_inner),
        );
        while let Some((_, old)) = ids.oldest_first.pop_front_if(|(seen, _)| seen.plus(PROOF_WINDOW) < now) {
            ids.all.remove(&old);
        }
        ensure!(!ids.all.contains(&id), ProofReplayed, "this proof has been used");
        // Forgetting one early would let it be replayed.
        ensure!(
            ids.all.len() < self.capacity,
            Unavailable,
            "the guard can remember no more requests just now"
        );
        ids.all.insert(id);
        ids.oldest_first.push_back((now, id));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use keyvouch_protocol::Code;

    use super::*;

    #[test]
    fn nothing_is_forgotten_while_it_could_be_replayed() {
        let seen = Seen { capacity: 2, ..Seen::default() };
        let accept = |key: u8, id, at| {
            seen.accept_once(&Digest([key; 32]), id, Timestamp(at)).map_err(|error| error.code)
        };
        assert_eq!([accept(1, "a", 0), accept(2, "a", 1)], [Ok(()), Ok(())]);
        assert_eq!(accept(1, "b", 2), Err(Code::Unavailable));
        assert_eq!(accept(1, "a", PROOF_WINDOW), Err(Code::ProofReplayed));
        assert_eq!(accept(1, "b", PROOF_WINDOW + 1), Ok(()));
    }
}
