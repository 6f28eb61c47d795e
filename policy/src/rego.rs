//! A key's own Rego policy. It runs after the built-in gates, so it can only narrow.

use std::{
    collections::BTreeSet,
    fmt::Display,
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use keyvouch_protocol::{
    Code, Error, Result,
    admin::KeyInfo,
    audit::{Check, Record},
    ensure, json, limits,
};
use regorus::{Engine, utils::limits::ExecutionTimerConfig};
use serde_json::{Value, json};

use crate::gates::Case;

/// When the interpreter stops itself.
const TIME_LIMIT: Duration = Duration::from_millis(100);
/// When the request stops waiting, should a single step of the interpreter overrun.
const DEADLINE: Duration = Duration::from_secs(1);
const STACK: usize = 16 << 20;
const COMPUTED: &str = "a computed name";

/// Nothing interrupts a builtin, so these are the ones whose cost and output stay near their input's size.
const BUILTINS: &[&str] = &[
    "abs",
    "array.reverse",
    "array.slice",
    "bits.and",
    "bits.or",
    "bits.rsh",
    "bits.xor",
    "ceil",
    "contains",
    "count",
    "endswith",
    "floor",
    "indexof",
    "intersection",
    "is_array",
    "is_boolean",
    "is_null",
    "is_number",
    "is_object",
    "is_set",
    "is_string",
    "lower",
    "max",
    "min",
    "object.get",
    "object.keys",
    "object.subset",
    "regex.match",
    "round",
    "semver.compare",
    "semver.is_valid",
    "set",
    "sort",
    "split",
    "startswith",
    "strings.any_prefix_match",
    "strings.any_suffix_match",
    "substring",
    "sum",
    "to_number",
    "trim",
    "trim_left",
    "trim_prefix",
    "trim_right",
    "trim_space",
    "trim_suffix",
    "type_name",
    "union",
    "upper",
];

/// A policy that parses, defines `allow` and calls nothing forbidden.
#[derive(Debug)]
pub struct Policy {
    source: String,
    engine: Engine,
    package: String,
    /// Evaluations that outlived their request and are still running.
    overrunning: Arc<AtomicUsize>,
}

/// What a kind of policy has to define, and what more than [`BUILTINS`] it may call.
pub(crate) struct Dialect {
    pub(crate) rule: &'static str,
    pub(crate) builtins: &'static [&'static str],
    /// Adds functions to an engine that holds the policy, given its package.
    pub(crate) equip: fn(&mut Engine, &str) -> Result<(), String>,
}

impl Policy {
    /// Checks and compiles a policy.
    pub fn compile(source: &str) -> Result<Self> {
        Self::compile_in(&Dialect { rule: "allow", builtins: &[], equip: |_, _| Ok(()) }, source)
    }

    pub(crate) fn compile_in(dialect: &'static Dialect, source: &str) -> Result<Self> {
        ensure!(
            source.len() <= limits::POLICY,
            LimitExceeded,
            "a policy has at most {} bytes",
            limits::POLICY
        );
        // The interpreter would take it for the end, and lose the rules after it.
        if let Some((before, _)) = source.split_once('\0') {
            return Err(
                Code::PolicyInvalid.because(format!("line {} has a NUL byte", before.split('\n').count()))
            );
        }
        let source = source.to_owned();
        let worker =
            thread::Builder::new().stack_size(STACK).spawn(move || Self::compile_here(dialect, source));
        worker
            .map_err(no_thread)?
            .join()
            .map_err(|_| Code::PolicyInvalid.because("the policy cannot be compiled"))?
    }

    fn compile_here(dialect: &Dialect, source: String) -> Result<Self> {
        let invalid = |error| Code::PolicyInvalid.because(format!("{:.1000}", format!("{error}").trim()));
        let mut engine = Engine::new();
        engine.set_strict_builtin_errors(true);
        engine.set_execution_timer_config(ExecutionTimerConfig {
            limit: TIME_LIMIT,
            check_interval: NonZeroU32::MIN,
        });
        let package = engine.add_policy("policy.rego".into(), source.clone()).map_err(invalid)?;
        (dialect.equip)(&mut engine, &package).map_err(|cause| Code::PolicyInvalid.because(cause))?;
        check_calls(&engine.get_ast_as_json().map_err(invalid)?, &package, dialect.builtins)?;
        let rule = dialect.rule;
        ensure!(
            engine.has_declared_rule_rooted_at("policy.rego", rule).map_err(invalid)?,
            PolicyInvalid,
            "the policy has no rule named {rule}"
        );
        engine.compile_with_entrypoint(&format!("{package}.{rule}").as_str().into()).map_err(invalid)?;
        Ok(Self { source, engine, package, overrunning: Arc::default() })
    }

    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn defines(&self, rule: &str) -> bool {
        self.engine.clone().has_declared_rule_rooted_at("policy.rego", rule).unwrap_or(false)
    }

    /// The value of `allow`.
    pub(crate) fn evaluate(&self, input: &Value) -> Result<regorus::Value> {
        self.value_of("allow", input, None)
    }

    /// It blocks for at most [`DEADLINE`].
    pub(crate) fn value_of(&self, rule: &str, input: &Value, data: Option<&Value>) -> Result<regorus::Value> {
        let failed =
            |cause: String| Code::PolicyError.because(format!("the policy failed: {:.500}", cause.trim()));
        if self.overrunning.load(Ordering::Relaxed) > 0 {
            return Err(failed("an earlier evaluation is still running".into()));
        }
        let (mut engine, rule, input) =
            (self.engine.clone(), format!("{}.{rule}", self.package), json::encode(input));
        let data = data.map(json::encode);
        let (sender, receiver) = mpsc::channel();
        let evaluate = move || {
            let loaded = data
                .map_or(Ok(()), |data| engine.add_data_json(&data))
                .and_then(|()| engine.set_input_json(&input));
            sender.send(loaded.and_then(|()| engine.eval_rule(rule))).is_ok()
        };
        let worker = thread::Builder::new().stack_size(STACK).spawn(evaluate).map_err(no_thread)?;
        let Ok(outcome) = receiver.recv_timeout(DEADLINE) else {
            let overrunning = Arc::clone(&self.overrunning);
            overrunning.fetch_add(1, Ordering::Relaxed);
            let watch = move || (worker.join(), overrunning.fetch_sub(1, Ordering::Relaxed));
            thread::Builder::new().spawn(watch).map_err(no_thread)?;
            return Err(failed("it exceeded its time limit".into()));
        };
        outcome.map_err(|error| failed(error.to_string()))
    }
}

/// The last gate. Only `true` allows: an error, a timeout and an undefined result all deny.
pub(crate) fn narrow(
    case: &Case<'_, '_>,
    key: &KeyInfo,
    policy: Option<&Policy>,
    checks: &mut Vec<Check>,
) -> Result<()> {
    let Some(source) = &key.rules.policy else { return Ok(()) };
    let missing = || Code::PolicyError.because("the key's policy does not compile");
    let outcome = policy.filter(|policy| policy.source == *source).ok_or_else(missing);
    let (request, version) =
        (case.holder.record(case.operation, case.now), case.version.unwrap_or(key.version));
    judge(outcome.and_then(|policy| policy.evaluate(&input(&request, key, version))), &key.name, checks)
}

/// What `draft` makes of a recorded decision about `key`, or `None` if a built-in gate had settled that.
pub fn replay(draft: &Policy, key: &KeyInfo, record: &Record) -> Option<Result<()>> {
    let reached_policy = matches!(record.code, None | Some(Code::PolicyDenied | Code::PolicyError));
    // The record of a denial has a version only if the guest named one, but the gate noted it.
    let noted = || record.checks.iter().find(|check| check.claim == "version")?.seen.parse().ok();
    let version = record.version.or_else(noted).filter(|_| reached_policy && record.facts.is_some())?;
    Some(judge(draft.evaluate(&input(record, key, version)), &key.name, &mut Vec::new()))
}

pub(crate) fn judge(
    outcome: Result<regorus::Value>,
    owner: impl Display,
    checks: &mut Vec<Check>,
) -> Result<()> {
    let allowed = matches!(outcome, Ok(regorus::Value::Bool(true)));
    let seen = match &outcome {
        Ok(regorus::Value::Bool(value)) => {
            if *value {
                "true"
            } else {
                "false"
            }
        }
        Ok(regorus::Value::Undefined) => "undefined",
        Ok(_) => "not a boolean",
        Err(_) => "an error",
    };
    checks.push(Check::new("policy", "allow", true, seen, allowed));
    outcome?;
    ensure!(allowed, PolicyDenied, "the policy of {owner} does not allow it: allow is {seen}");
    Ok(())
}

/// Made from an audit record, so that a replay sees just what the decision saw.
fn input(request: &Record, key: &KeyInfo, version: u32) -> Value {
    json!({
        "operation": request.action,
        "key": { "name": key.name.local(), "type": key.kind, "version": version },
        "context": request.context,
        "namespace": request.namespace,
        "identity": request.actor.strip_prefix("identity:"),
        "actor": request.actor,
        "references": request.references,
        "guest": request.facts,
        "time": request.time.0,
    })
}

/// Refuses calls to anything but [`BUILTINS`] and the policy's own functions.
fn check_calls(ast: &str, package: &str, more: &[&str]) -> Result<()> {
    let ast: Value = serde_json::from_str(ast)
        .map_err(|_| Code::PolicyInvalid.because("the policy is nested too deeply"))?;
    let (mut called, mut defined, mut pending) = (BTreeSet::new(), BTreeSet::new(), vec![&ast]);
    while let Some(node) = pending.pop() {
        called.extend(node.get("Call").map(|call| path(&call["fcn"])));
        defined.extend(node.get("Func").map(|function| path(&function["refr"])));
        // `with` can swap one function for another, which would get round the list.
        ensure!(
            node["with_mods"].as_array().is_none_or(Vec::is_empty),
            PolicyInvalid,
            "a policy may not use `with`"
        );
        match node {
            Value::Array(items) => pending.extend(items),
            Value::Object(members) => pending.extend(members.values()),
            _ => {}
        }
    }
    let is_reserved = |name: &str| {
        regorus::unstable::BUILTINS.contains_key(name) || name == "print" || name.contains(COMPUTED)
    };
    for name in called {
        let own = name.strip_prefix(&format!("{package}.")).unwrap_or(&name);
        let allowed = BUILTINS.iter().chain(more).any(|builtin| *builtin == name)
            || defined.contains(own) && !is_reserved(&name);
        ensure!(
            allowed,
            PolicyInvalid,
            "the policy calls {name:.60}, which is neither its own function nor an allowed builtin"
        );
    }
    Ok(())
}

/// The dotted name in a reference.
fn path(node: &Value) -> String {
    match (&node["Var"]["value"], &node["RefDot"]["field"][1]) {
        (Value::String(name), _) => name.clone(),
        (_, Value::String(field)) => format!("{}.{field}", path(&node["RefDot"]["refr"])),
        _ => COMPUTED.into(),
    }
}

fn no_thread(error: std::io::Error) -> Error {
    Code::Unavailable.because(format!("cannot start a thread for the policy: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(rules: &str) -> Result<Policy> {
        Policy::compile(&format!("package keyvouch\n{rules}\n"))
    }

    #[test]
    fn a_policy_may_call_its_own_functions() {
        let policy =
            compile("recent(v) if v >= 3\nallow if { recent(input.n); startswith(input.s, \"a\") }").unwrap();
        assert_eq!(policy.evaluate(&json!({ "n": 3, "s": "ab" })).unwrap(), true.into());
        assert_eq!(policy.evaluate(&json!({ "n": 2, "s": "ab" })).unwrap(), regorus::Value::Undefined);
    }

    #[test]
    fn an_upload_is_refused_with_its_cause() {
        for (rules, cause) in [
            ("allow if {", "policy.rego:"),
            ("permit := true", "no rule named allow"),
            ("allow if count(numbers.range(1, 20000000)) > 0", "numbers.range"),
            ("allow if numbers[\"range\"](1, 9)", "a computed name"),
            ("concat(a, b) := 1\nallow if concat(\"\", [])", "concat"),
            ("allow if http.send({})", "http.send"),
            ("allow if print(input)", "print"),
            ("allow if startswiht(\"a\", \"a\")", "startswiht"),
            ("allow if { trim(1, 9) with trim as numbers.range }", "`with`"),
            ("allow if not barred\n\0barred := true", "line 3 has a NUL"),
            ("allow if x > 1", "unsafe"),
            (&format!("allow if {}1{}", "[".repeat(400), "]".repeat(400)), "policy.rego:"),
        ] {
            let error = compile(rules).unwrap_err();
            assert_eq!(error.code, Code::PolicyInvalid, "{rules}");
            assert!(error.detail.contains(cause), "{rules}: {error}");
        }
    }

    #[test]
    fn every_listed_builtin_exists() {
        let unknown = |name: &&&str| **name != "set" && !regorus::unstable::BUILTINS.contains_key(**name);
        assert_eq!(BUILTINS.iter().find(unknown), None);
    }

    #[test]
    fn a_policy_that_would_not_end_is_an_error() {
        let endless = "allow if { some a in input; some b in input; some c in input; some d in input; a + b + c + d < 0 }";
        for rules in [endless, "f(x) := f(x)\nallow if f(1)"] {
            let outcome = compile(rules).unwrap().evaluate(&json!((0..1000).collect::<Vec<_>>()));
            assert_eq!(outcome.unwrap_err().code, Code::PolicyError, "{rules}");
        }
    }
}
