use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Timestamp,
    admin::AuditReport,
    audit::{Head, Record, export::Span},
    ensure,
};

use crate::{
    Store,
    sql::{PAGE, Row, raced, sql},
};

impl Store {
    /// Walks every chain from its start to its signed head, and through each of the `known` checkpoints.
    pub async fn verify_audit(&self, pin: &Digest, known: &[Bytes]) -> Result<AuditReport> {
        let known: Vec<Head> =
            known.iter().map(|checkpoint| Head::verify(checkpoint, pin)).collect::<Result<_>>()?;
        let spans = self.spans(pin).await?;
        known.iter().try_for_each(|head| Span::reach(&spans, &head.chain, head.seq))?;
        for span in &spans {
            if let Err(broken) = self.walk(span, &known, |_, _| {}).await {
                let was_pruned = self.spans(pin).await?.iter().all(|now| now.start != span.start);
                return Err(if was_pruned { raced("the audit log") } else { broken });
            }
        }
        Ok(Span::report(spans))
    }

    /// The signed start and head of every chain.
    pub(super) async fn spans(&self, pin: &Digest) -> Result<Vec<Span>> {
        // Lengths first and heads second: a commit between the two can only put a head ahead.
        let lengths = sql!("SELECT chain, MAX(seq) AS seq FROM audit_records GROUP BY chain");
        let lengths: Vec<(String, u64)> =
            lengths.all(&self.database, |row| Ok((row.get("chain")?, row.number("seq")?))).await?;
        let read = |row: &Row| {
            let checkpoint = Bytes(row.get("checkpoint")?);
            let end = Head::verify(&checkpoint, pin)?;
            let start = Head::after_pruning(&end.chain, &row.get::<Vec<u8>>("pruned")?, pin)?;
            ensure!(start.seq < end.seq, AuditBroken, "chain {:?} ends before it starts", end.chain);
            Ok(Span { start, end, checkpoint })
        };
        let spans = sql!("SELECT * FROM audit_chains ORDER BY chain").all(&self.database, read).await?;
        lengths.iter().try_for_each(|(chain, length)| Span::reach(&spans, chain, *length))?;
        ensure!(!spans.is_empty(), AuditBroken, "the log is empty, though the first start wrote to it");
        Ok(spans)
    }

    /// `visit` gets each point with its record's time. They are to be believed only if the walk succeeds.
    pub(super) async fn walk(
        &self,
        span: &Span,
        known: &[Head],
        mut visit: impl FnMut(&Head, Timestamp),
    ) -> Result<()> {
        let Span { start, end, .. } = span;
        let (chain, mut at, mut position) = (&*end.chain, start.clone(), i64::MIN);
        start.agrees_with(known)?;
        while at.seq < end.seq {
            // The first page has no lower bound, so that nothing can hide before the first record.
            let after = (at.seq > start.seq).then_some(at.seq);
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
                at.agrees_with(known.iter().chain([end]))?;
                visit(&at, row.time);
                position = row.position;
            }
        }
        Ok(())
    }
}

struct Stored {
    position: i64,
    seq: u64,
    time: Timestamp,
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
            && row.nullable("version", Row::number).ok()? == record.version
            && row.get::<String>("actor").ok()? == record.actor
            && row.get::<String>("outcome").ok()? == record.outcome.to_string();
        consistent.then_some(Self {
            position: row.get("position").ok()?,
            seq: row.number("seq").ok()?,
            time: record.time,
            text: row.get("record").ok()?,
            hash: row.array("hash").ok()?,
        })
    }
}
