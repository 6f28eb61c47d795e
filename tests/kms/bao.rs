//! A real OpenBao or Vault on loopback, with TLS under an authority of its own and a Transit key named `root`.

use std::{
    fs,
    net::TcpListener,
    process::{Child, Command, Stdio},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::rig::{needs, text};
use crate::support::background::until;

pub(super) struct Bao {
    pub(super) child: Child,
    pub(super) address: String,
    pub(super) dir: TempDir,
    /// The namespace that calls go to, or nothing.
    pub(super) namespace: String,
    keys: Value,
    client: reqwest::Client,
    runtime: Runtime,
}

impl Bao {
    /// `program` is `BAO` or `VAULT`.
    pub(super) fn start(program: &str) -> Self {
        let (dir, key) = (TempDir::new().unwrap(), KeyPair::generate().unwrap());
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "a private authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
        let listen = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let config = json!({
            "storage": { "inmem": {} }, "disable_clustering": true, "disable_mlock": true,
            "api_addr": format!("https://{listen}"),
            "listener": { "tcp": { "address": listen, "tls_cert_file": "cert.pem", "tls_key_file": "key.pem" } },
        });
        for (name, content) in [
            ("ca.pem", authority.pem()),
            ("cert.pem", certificate.pem()),
            ("key.pem", key.serialize_pem()),
            ("bao.json", config.to_string()),
        ] {
            fs::write(dir.path().join(name), content).unwrap();
        }
        let mut command = Command::new(needs(program));
        command.args(["server", "-config", "bao.json"]).current_dir(&dir).env_clear().env("HOME", dir.path());
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let trusted = reqwest::Certificate::from_pem(authority.pem().as_bytes()).unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();
        let (address, runtime) = (format!("https://{listen}"), Runtime::new().unwrap());
        let mut bao =
            Self { child, address, dir, namespace: String::new(), keys: Value::Null, client, runtime };
        until(|| bao.try_call("GET", "sys/init", Value::Null).is_some());
        bao.keys = bao.call("PUT", "sys/init", json!({ "secret_shares": 1, "secret_threshold": 1 }));
        bao.unseal();
        bao.provision();
        bao
    }

    /// Sets up Transit, and the policy that the manual gives.
    pub(super) fn provision(&self) {
        let manual = include_str!("../../docs/root-keys.md");
        let policy = manual
            .split("```hcl\n")
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
            .replace("/keyvouch\"", "/root\"")
            .replace("/keyvouch/", "/root/");
        self.call("POST", "sys/mounts/transit", json!({ "type": "transit" }));
        self.call("POST", "transit/keys/root", json!({}));
        self.call("PUT", "sys/policies/acl/keyvouch", json!({ "policy": policy }));
    }

    pub(super) fn unseal(&self) {
        self.call("PUT", "sys/unseal", json!({ "key": self.keys["keys"][0] }));
    }

    /// Makes a token with the policy, and puts it where [`Bao::token_login`] says.
    pub(super) fn issue_token(&self, mut terms: Value) -> String {
        terms["policies"] = json!(["keyvouch"]);
        let token = text(&self.call("POST", "auth/token/create", terms)["auth"]["client_token"]).to_owned();
        fs::write(self.dir.path().join("token"), format!("{token}\r\n")).unwrap();
        token
    }

    pub(super) fn token_login(&self) -> String {
        format!("login = {{ method = 'token', token_file = '{}/token' }}", self.dir.path().display())
    }

    /// A roots file that calls it `bao`.
    pub(super) fn roots(&self, more: &str) -> String {
        let (address, dir) = (&self.address, self.dir.path().display());
        format!(
            "[roots.bao]\ntype = 'vault'\naddress = '{address}'\nkey = 'root'\nca_cert = '{dir}/ca.pem'\n{more}\n"
        )
    }

    /// A call with the root token, which has to succeed.
    #[track_caller]
    pub(super) fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, answer) = self.try_call(method, path, body).unwrap();
        assert!(status < 300, "{method} {path}: {answer}");
        answer
    }

    pub(super) fn try_call(&self, method: &str, path: &str, body: Value) -> Option<(u16, Value)> {
        let request = self.client.request(method.parse().unwrap(), format!("{}/v1/{path}", self.address));
        let request = request.header("X-Vault-Token", self.keys["root_token"].as_str().unwrap_or_default());
        self.runtime.block_on(async {
            let response = request
                .header("X-Vault-Namespace", &self.namespace)
                .body(body.to_string())
                .send()
                .await
                .ok()?;
            Some((
                response.status().as_u16(),
                serde_json::from_slice(&response.bytes().await.ok()?).unwrap_or_default(),
            ))
        })
    }
}

impl Drop for Bao {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
