//! What Trustee's policies define, and the functions that they count on.

use keyvouch_protocol::{
    Bytes, Code, Result,
    crypto::{b64u, from_any_base64},
    limits,
};
use regorus::{
    Engine, Value,
    unstable::{Lexer, Source, Token, TokenKind},
};

use crate::{Policy, rego::Dialect};

/// Which of Trustee's policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Decides `allow` from a token's claims.
    Resource,
    /// Decides `trust_claims` from a CPU's.
    Cpu,
    /// The same from a GPU's.
    Gpu,
}

const BUILTINS: &[&str] = &[
    "base64.decode",
    "base64.encode",
    "base64url.decode",
    "base64url.encode_no_pad",
    "concat",
    "json.unmarshal",
    "object.union",
    "object.union_n",
];
static RESOURCE: Dialect = Dialect { rule: "allow", builtins: BUILTINS, equip };
static ATTESTATION: Dialect = Dialect { rule: "trust_claims", builtins: BUILTINS, equip };

impl Kind {
    /// Trustee's id for it.
    pub fn id(self) -> &'static str {
        match self {
            Self::Resource => "resource-policy",
            Self::Cpu => "default_cpu",
            Self::Gpu => "default_gpu",
        }
    }

    /// The one with this id. Before Trustee had classes, the CPU's was `default`.
    pub fn with_id(id: &str) -> Result<Self> {
        let found = [Self::Resource, Self::Cpu, Self::Gpu].into_iter().find(|kind| kind.id() == id);
        let unknown = || {
            Code::PolicyInvalid.because(format!("the policy id {id:.40?} is not default_cpu or default_gpu"))
        };
        found.or((id == "default").then_some(Self::Cpu)).ok_or_else(unknown)
    }

    /// Checks and compiles such a policy.
    pub fn compile(self, source: &str) -> Result<Policy> {
        Policy::compile_in(if self == Self::Resource { &RESOURCE } else { &ATTESTATION }, source)
    }
}

/// Up to Trustee 0.16 the path was one string. Given a list, a policy that bars some paths would bar none.
pub(super) fn reads_path_as_text(policy: &Policy) -> bool {
    let packed = packed(policy.source()).unwrap_or_default();
    let as_text = [
        "\"resource/",
        "\"^resource/",
        "split(data[\"resource-path\"],",
        "with(data[\"resource-path\"],",
        "contains(data[\"resource-path\"],",
    ];
    let knows_plugins = ["data.plugin", "data[\"plugin\"]"].iter().any(|sign| packed.contains(sign));
    !knows_plugins && as_text.iter().any(|sign| packed.contains(sign))
}

/// The tokens of a policy that compiles, without comments or spaces, and with one kind of quotes.
fn packed(source: &str) -> Option<String> {
    let source = Source::from_contents(String::new(), source.into()).ok()?;
    let (mut lexer, mut packed) = (Lexer::new(&source), String::new());
    loop {
        match lexer.next_token().ok()? {
            Token(TokenKind::Eof, _) => return Some(packed),
            Token(TokenKind::String | TokenKind::RawString, span) => packed.extend(["\"", span.text(), "\""]),
            Token(_, span) => packed += span.text(),
        }
    }
}

/// Regorus's own `concat` could double a string at each step, and it is built here without base64.
fn equip(engine: &mut Engine, package: &str) -> Result<(), String> {
    type Function = fn(&[Value]) -> Option<String>;
    let decode: Function =
        |arguments| String::from_utf8(from_any_base64(arguments[0].as_string().ok()?)?).ok();
    let functions: [(&str, u8, Function); 5] = [
        ("concat", 2, concat),
        ("base64.decode", 1, decode),
        ("base64url.decode", 1, decode),
        ("base64.encode", 1, |arguments| {
            Some(serde_json::json!(Bytes::from(short(&arguments[0])?)).as_str()?.into())
        }),
        ("base64url.encode_no_pad", 1, |arguments| Some(b64u(short(&arguments[0])?))),
    ];
    for (name, count, function) in functions {
        let refused = move || std::io::Error::other(format!("{name} was given the wrong type, or too much"));
        let call = move |arguments: Vec<Value>| Ok(Value::from(function(&arguments).ok_or_else(refused)?));
        engine.add_extension(name.into(), count, Box::new(call)).map_err(|error| error.to_string())?;
    }
    let package = package.strip_prefix("data.").unwrap_or(package);
    let library =
        format!("package {package}\nquery_reference_value(name) := object.get(data.reference, name, null)\n");
    engine.add_policy("trustee.rego".into(), library).map(drop).map_err(|error| error.to_string())
}

fn concat(arguments: &[Value]) -> Option<String> {
    let items: Vec<&Value> = match &arguments[1] {
        Value::Array(items) => items.iter().collect(),
        Value::Set(items) => items.iter().collect(),
        _ => return None,
    };
    let glue = arguments[0].as_string().ok()?;
    let parts =
        items.iter().map(|item| item.as_string().ok().map(|text| &**text)).collect::<Option<Vec<&str>>>()?;
    (parts.iter().map(|part| part.len() + glue.len()).sum::<usize>() <= limits::POLICY)
        .then(|| parts.join(glue))
}

fn short(value: &Value) -> Option<&[u8]> {
    value.as_string().ok().map(|text| text.as_bytes()).filter(|bytes| bytes.len() <= limits::POLICY)
}
