//! Tokens and approvals.

use keyvouch_protocol::{
    Namespace, Result,
    admin::{Approval, IssuedToken, ListQuery, NamespaceSettings, NewToken, Page, TokenInfo},
};
use reqwest::Method;

use super::{Admin, checked_id};

impl Admin {
    /// A token with some of the caller's own reach.
    pub async fn create_token(&self, request: &NewToken) -> Result<IssuedToken> {
        self.send(self.with_body(Method::POST, "/tokens", request)).await
    }

    /// A page of tokens.
    pub async fn tokens(&self, query: &ListQuery) -> Result<Page<TokenInfo>> {
        self.send(self.request(Method::GET, "/tokens").query(query)).await
    }

    /// Revokes a token, and every token that was made with it.
    pub async fn revoke_token(&self, name: &str) -> Result<TokenInfo> {
        // A token's name has a namespace's alphabet, which is safe in a path.
        self.send(self.request(Method::DELETE, &format!("/tokens/{}", name.parse::<Namespace>()?))).await
    }

    /// A namespace's settings.
    pub async fn namespace(&self, namespace: &Namespace) -> Result<NamespaceSettings> {
        self.send(self.request(Method::GET, &format!("/namespaces/{namespace}"))).await
    }

    /// Changes a namespace's settings.
    pub async fn set_namespace(
        &self,
        namespace: &Namespace,
        settings: &NamespaceSettings,
    ) -> Result<NamespaceSettings> {
        self.send(self.with_body(Method::PUT, &format!("/namespaces/{namespace}"), settings)).await
    }

    /// A page of the changes that wait.
    pub async fn approvals(&self, query: &ListQuery) -> Result<Page<Approval>> {
        self.send(self.request(Method::GET, "/approvals").query(query)).await
    }

    /// One change that waits.
    pub async fn approval(&self, id: &str) -> Result<Approval> {
        self.on_approval(Method::GET, id).await
    }

    /// Approves another person's change, which that person then repeats.
    pub async fn approve(&self, id: &str) -> Result<Approval> {
        self.on_approval(Method::POST, id).await
    }

    /// Rejects a change, or withdraws its approval.
    pub async fn reject(&self, id: &str) -> Result<Approval> {
        self.on_approval(Method::DELETE, id).await
    }

    async fn on_approval(&self, method: Method, id: &str) -> Result<Approval> {
        self.send(self.request(method, &format!("/approvals/{}", checked_id(id)?))).await
    }
}
