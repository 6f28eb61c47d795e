use std::collections::BTreeMap;

use keyvouch_protocol::{
    Bytes, Code, Digest, Result,
    admin::{AuditReport, ChainReport},
    audit::{Head, Record},
    ensure,
};

use crate::{
    Store,
    sql::{PAGE, Row, sql},
};

impl Store {
    /// Walks every chain from its start to its signed head, and through each of the `known` checkpoints.
    pub async fn verify_audit(&self, pin: &Digest, known: &[Bytes]) -> Result<AuditReport> {
        let known: Vec<Head> =
            known.iter().map(|checkpoint| Head::verify(checkpoint, pin)).collect::<Result<_>>()?;
        // Lengths first and heads second: a commit between the two can only put a head ahead.
        let lengths = sql!("SELECT chain, MAX(seq) AS seq FROM audit_records GROUP BY chain");
        let mut lengths: Vec<(String, u64)> =
            lengths.all(&self.database, |row| Ok((row.get("chain")?, row.number("seq")?))).await?;
        lengths.extend(known.iter().map(|head| (head.chain.clone(), head.seq)));
        let stored = sql!("SELECT checkpoint FROM audit_chains")
            .all(&self.database, |row| row.get("checkpoint").map(Bytes));
        let mut heads = BTreeMap::new();
        for checkpoint in stored.await? {
            let head = Head::verify(&checkpoint, pin)?;
            heads.insert(head.chain.clone(), (head, checkpoint));
        }
        for (chain, length) in lengths {
            let signed = heads.get(&chain).map_or(0, |(head, _)| head.seq);
            ensure!(
                signed >= length,
                AuditBroken,
                "chain {chain:?} had {length} records, and its signed head has {signed}"
            );
        }
        ensure!(!heads.is_empty(), AuditBroken, "the log is empty, though the first start wrote to it");

        let mut chains = Vec::new();
        for (chain, (head, checkpoint)) in heads {
            let stops: Vec<_> = known.iter().filter(|known| known.chain == chain).chain([&head]).collect();
            self.walk(&head, &stops).await?;
            chains.push(ChainReport::builder().chain(chain).records(head.seq).checkpoint(checkpoint).build());
        }
        Ok(AuditReport::builder().chains(chains).build())
    }

    async fn walk(&self, end: &Head, stops: &[&Head]) -> Result<()> {
        let (chain, mut at, mut position) = (&*end.chain, Head::start(&end.chain), i64::MIN);
        while at.seq < end.seq {
            // The first page has no lower bound, so that nothing can hide before record 1.
            let after = (at.seq > 0).then_some(at.seq);
            let rows = sql!(
                "SELECT * FROM audit_records WHERE chain = $1 AND seq > COALESCE($2, $3) AND seq <= $4 ORDER BY seq LIMIT $5",
                chain,
                after,
                i64::MIN,
                end.seq,
                PAGE,
            );
            let rows = rows.all(&self.database, |row| Ok(Stored::read(row))).await?;
            ensure!(
                !rows.is_empty(),
                AuditBroken,
                "chain {chain:?} is cut off after record {} of {}",
                at.seq,
                end.seq
            );
            for row in rows {
                let broken = format!("record {} of chain {chain:?} was edited, removed or moved", at.seq + 1);
                let row = row.ok_or_else(|| Code::AuditBroken.because(&broken))?;
                at.append(&row.text);
                ensure!(
                    row.seq == at.seq && row.hash == at.hash.0 && row.position > position,
                    AuditBroken,
                    "{broken}"
                );
                let agrees = stops.iter().all(|stop| stop.seq != at.seq || stop.hash == at.hash);
                ensure!(agrees, AuditBroken, "chain {chain:?} was rewritten at or before record {}", at.seq);
                position = row.position;
            }
        }
        Ok(())
    }
}

struct Stored {
    position: i64,
    seq: u64,
    text: String,
    hash: [u8; 32],
}

impl Stored {
    /// `None` if a search column disagrees with the record, which could hide it from a filter.
    fn read(row: &Row) -> Option<Self> {
        let record: Record = row.json("record").ok()?;
        let consistent = row.get::<String>("id").ok()? == record.id
            && row.time("time").ok()? == record.time
            && row.get::<Option<String>>("namespace").ok()? == record.namespace.map(|name| name.to_string())
            && row.get::<Option<String>>("key").ok()? == record.key.map(|name| name.to_string())
            && row.get::<String>("outcome").ok()? == record.outcome.to_string();
        consistent.then_some(Self {
            position: row.get("position").ok()?,
            seq: row.number("seq").ok()?,
            text: row.get("record").ok()?,
            hash: row.array("hash").ok()?,
        })
    }
}
