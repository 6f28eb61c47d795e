//! Who may use a key: turning an administrator's words into checked rules.

use keyvouch_protocol::{
    Code, Digest, Name, Result,
    admin::{Accept, KeyInfo, Rules, UpdateKey},
    appraisal::Matched,
    ensure, limits,
};

use crate::admin::{Admin, sample};

impl Admin {
    pub(super) async fn new_rules(
        &self,
        key: &Name,
        allow: &[String],
        accept: Vec<Accept>,
        policy: Option<String>,
    ) -> Result<Rules> {
        ensure!(!allow.is_empty(), BadInput, "name at least one reference that may use {key}");
        let mut change = UpdateKey::default();
        (change.allow, change.accept, change.policy) = (allow.to_vec(), accept, policy);
        self.changed_rules(key, Rules::default(), change).await
    }

    pub(super) async fn changed_rules(
        &self,
        key: &Name,
        mut rules: Rules,
        change: UpdateKey,
    ) -> Result<Rules> {
        for text in &change.disallow {
            let name = if is_pattern(text) { text.clone() } else { beside(key, text)?.local().into() };
            ensure!(
                rules.allow.iter().any(|allowed| allowed.name == name),
                NotFound,
                "{key} does not allow {name:.100}"
            );
            rules.allow.retain(|allowed| allowed.name != name);
        }
        let most = limits::ALLOWED_REFERENCES;
        ensure!(
            rules.allow.len() + change.allow.len() <= most,
            LimitExceeded,
            "a key allows at most {most} references"
        );
        for text in &change.allow {
            let entry = self.allowed(key, text).await?;
            if !rules.allow.contains(&entry) {
                rules.allow.push(entry);
            }
        }
        for accept in &change.accept {
            if let Accept::Issuer(name) = accept {
                self.check_issuer(name)?;
            }
        }
        rules.accept.extend(change.accept);
        rules.accept.retain(|accepted| !change.refuse.contains(accepted));
        ensure!(
            change.policy.is_none() || !change.remove_policy,
            BadInput,
            "a policy cannot be both set and removed"
        );
        if let Some(source) = &change.policy {
            self.broker.policies.compile(source).await?;
        }
        rules.policy = change.policy.or(rules.policy).filter(|_| !change.remove_policy);
        Ok(rules)
    }

    /// One `--allow`.
    async fn allowed(&self, key: &Name, text: &str) -> Result<Matched> {
        if [Rules::ANY, sample::NAME]
            .contains(&text.strip_prefix(&format!("{}/", key.namespace())).unwrap_or(text))
        {
            sample::provide(&self.broker, key.namespace()).await?;
        }
        if let Some((issuer, name)) = text.split_once(':') {
            self.check_issuer(issuer)?;
            let is_plain = (1..=limits::OPAQUE).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(
                is_plain,
                BadInput,
                "expected ISSUER:NAME or ISSUER:*, in at most {} ASCII characters",
                limits::OPAQUE
            );
        }
        if is_pattern(text) {
            return Ok(Matched { id: text.into(), name: text.into() });
        }
        let reference = self.active_reference(&beside(key, text)?).await.map_err(|mut error| {
            if error.code == Code::NotFound && !self.broker.config.issuers.is_empty() {
                error.detail += &format!("; for one that an issuer holds, write ISSUER:{text}");
            }
            error
        })?;
        Ok(Matched { name: reference.name.local().into(), id: reference.id })
    }

    fn check_issuer(&self, name: &str) -> Result<()> {
        ensure!(
            self.broker.config.issuers.has(name),
            NotFound,
            "there is no issuer {name:.60?}; `keyvouch serve --issuer` names them"
        );
        Ok(())
    }
}

/// Whether an `--allow` is anything but the name of one of our references.
fn is_pattern(text: &str) -> bool {
    text == Rules::ANY || text.contains(':')
}

/// Whether a change could let anyone in. Nothing can tell whether one policy is stricter than another.
pub(super) fn widens(change: &UpdateKey) -> bool {
    !change.allow.is_empty()
        || !change.accept.is_empty()
        || change.policy.is_some()
        || change.remove_policy
        || change.enabled == Some(true)
}

/// A reference's name, read in the key's namespace.
fn beside(key: &Name, text: &str) -> Result<Name> {
    let name = Name::resolve(text, key.namespace())?;
    ensure!(
        name.namespace() == key.namespace(),
        BadInput,
        "{key} can allow only references of its own namespace, not {name}"
    );
    Ok(name)
}

/// A key's rules in one line, for the audit log.
pub(super) fn describe(key: &KeyInfo) -> String {
    let allow: Vec<_> = key.rules.allow.iter().map(|allowed| allowed.name.as_str()).collect();
    let accept: Vec<_> = key.rules.accept.iter().map(Accept::to_string).collect();
    let policy = key
        .rules
        .policy
        .as_ref()
        .map_or("none".into(), |source| format!("sha256:{}", Digest::of(source.as_bytes())));
    let state = if key.enabled { "enabled" } else { "disabled" };
    let holder = key.held_in.as_ref().map(|holder| format!(" in {holder}")).unwrap_or_default();
    let period =
        key.rotate_every.map(|period| format!("; rotates every {period} seconds")).unwrap_or_default();
    let (kind, allow, accept) = (key.kind, allow.join(", "), accept.join(", "));
    format!("{kind}{holder}; {state}; allows [{allow}]; accepts [{accept}]; policy {policy}{period}")
}
