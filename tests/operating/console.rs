//! The web console.

use serde_json::json;

use super::browser::Browser;
use crate::support::{
    mock,
    process::{Dev, Serving, Shell},
};

const MARKUP: &str = r#"<img src=x onerror="document.title='owned'"><b id="made">'"#;

async fn sign_in(url: &str, token: &str) -> Browser {
    let browser = Browser::start().await;
    browser.open(&format!("{url}/console")).await;
    browser.write("//input[@name='token']", token).await;
    browser.photograph("sign-in").await;
    browser.click("//button[.='Sign in']").await;
    browser
}

async fn visit(browser: &Browser, section: &str) -> String {
    browser.click(&format!("//nav/a[.='{section}']")).await;
    browser.find(&format!("//h1[.='{section}']")).await;
    browser.text("//main").await
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn approving_a_denied_build_in_the_browser_gets_the_guest_its_key() {
    let dev = Dev::start();
    dev.secret("llama-weights", "--allow good");
    dev.operator.ok("key create fine-tunes --allow good");
    for replica in 0..5 {
        dev.guest("good").with("STATE_DIR", format!("state-{replica}")).ok("fetch llama-weights");
    }
    let guest = dev.guest("next");
    let denial = dev.explain(&guest.fails("fetch llama-weights", 1, "MEASUREMENT_REJECTED"));
    let failed = denial["checks"].as_array().unwrap().iter().find(|check| check["passed"] == false).unwrap();

    let browser = sign_in(&dev.serving.url, dev.operator.get("TOKEN")).await;
    assert_eq!(browser.text("//a[span='Released']/strong").await, "5");
    assert_eq!(browser.text("//a[span='Denied']/strong").await, "1");
    browser.photograph("overview").await;
    browser.click("//a[.='MEASUREMENT_REJECTED']").await;
    for (column, member) in [(4, "expected"), (5, "seen")] {
        assert_eq!(browser.text(&format!("//tr[td='fail']/td[{column}]")).await, failed[member]);
    }
    browser.write("//input[@name='reference']", "next").await;
    browser.click("//button[.='Approve this build']").await;
    assert!(browser.text("//*[@role='alert']").await.contains("Tick the keys"));
    browser
        .open(&format!("{}/console?again#/audit/{}", dev.serving.url, denial["id"].as_str().unwrap()))
        .await;
    browser.write("//input[@name='reference']", "next").await;
    browser.click("//input[@value='default/llama-weights']").await;
    browser.photograph("denial").await;
    browser.click("//button[.='Approve this build']").await;
    browser.find("//h1[contains(., 'default/next')]").await;
    browser.photograph("reference").await;
    assert_eq!(guest.ok("fetch llama-weights"), "llama-weights");

    let refusal = guest.fails("datakey new fine-tunes", 1, "ACCESS_DENIED");
    let enter = '\u{e007}';
    browser
        .write("//input[@name='id']", &format!("{}{enter}", refusal["request_id"].as_str().unwrap()))
        .await;
    browser.find("//h2[.='Let this build use the key']").await;
    browser.photograph("not-allowed").await;
    browser.click("//main//button[.='Allow next']").await;
    browser.click("//dialog//button[.='Allow next']").await;
    browser.find("//main[not(.//h2[.='Let this build use the key'])]").await;
    guest.ok("datakey new fine-tunes");

    for (section, expected) in [
        ("References", "default/good"),
        ("Identities", "simulated"),
        ("Audit log", "released"),
        ("Keys", "default/fine-tunes"),
    ] {
        let shown = visit(&browser, section).await;
        assert!(shown.contains(expected), "{section}: {shown}");
        browser.photograph(section).await;
    }
    browser.click("//a[.='default/llama-weights']").await;
    assert_eq!(browser.text("//section[h2='Holders']").await.matches("identity:").count(), 6);
    browser.photograph("key").await;
    browser.click("//header//button[.='Disable']").await;
    browser.click("//dialog//button[.='Disable']").await;
    browser.find("//h1[span='disabled']").await;
    guest.run("fetch llama-weights").exits(1);
    assert_eq!(browser.errors().await, json!([]));
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn what_guests_and_users_wrote_stays_text() {
    let dev = Dev::start();
    let refused = dev.operator.command("key create --allow good").arg(MARKUP).output().unwrap();
    assert_eq!(refused.status.code(), Some(2));
    dev.operator.write("policy", format!("package keyvouch\n# {MARKUP}\nallow := true\n"));
    dev.operator.ok("key create k --allow good --policy policy");
    let mut release = dev.guest("good").command("datakey new k --context");
    assert!(release.arg(format!("tenant={MARKUP}")).output().unwrap().status.success());
    let record = &dev.operator.rows("audit list --outcome released")[0]["id"];

    let browser = sign_in(&dev.serving.url, dev.operator.get("TOKEN")).await;
    browser.find("//nav").await;
    for route in [format!("audit/{}", record.as_str().unwrap()), "keys/default/k".into()] {
        browser.open(&format!("{}/console#/{route}", dev.serving.url)).await;
        browser.find(if route.starts_with("keys") { "//h2[.='Rules']" } else { "//h2[.='Request']" }).await;
        assert!(browser.text("//main").await.contains(MARKUP), "{route}");
        assert_eq!(browser.evaluate("return document.querySelector('main img, #made')").await, json!(null));
    }
    let inject = "try { document.body.innerHTML = '<b>'; } catch (error) { return error.name; }";
    assert_eq!(browser.evaluate(inject).await, "TypeError");
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn an_empty_broker_says_what_to_do_and_roles_hold() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    let serving = Serving::start(&shell, "--data-dir data");
    let operator =
        shell.with("URL", &serving.url).with("PIN", &serving.pin).with("TOKEN_FILE", "data/admin.token");
    let browser = sign_in(&serving.url, "kvt1.wrong").await;
    assert!(browser.text("//*[@role='alert']").await.contains("UNAUTHENTICATED"));
    browser
        .write("//input[@name='token']", operator.ok("token create reader --role auditor:default").trim())
        .await;
    browser.click("//button[.='Sign in']").await;
    browser.find("//strong[.='No guest has been refused']").await;
    browser.photograph("empty").await;
    for section in ["Keys", "References", "Identities", "Approvals"] {
        assert!(visit(&browser, section).await.contains("keyvouch "), "{section}");
        browser.photograph(&format!("empty-{section}")).await;
    }

    operator.ok("reference add ci --software");
    operator.ok("key create k --allow ci");
    operator.ok("approval require");
    operator.fails("key update k --accept software", 1, "APPROVAL_REQUIRED");
    visit(&browser, "Keys").await;
    let pending = visit(&browser, "Approvals").await;
    assert!(pending.contains("software") && !pending.contains("Reject"), "{pending}");
    browser.photograph("Approvals").await;
    browser.click("//button[.='Sign out']").await;
    browser.find("//input[@name='token']").await;
    assert_eq!(
        browser.evaluate("return sessionStorage.length + localStorage.length + document.cookie").await,
        "0"
    );
}

#[tokio::test]
async fn another_site_can_neither_frame_the_console_nor_call_the_api() {
    let dev = Dev::start();
    let get = |path: &str| mock::http().get(format!("{}{path}", dev.serving.url));
    let page = get("/console").send().await.unwrap();
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"), "{policy}");
    assert!(!policy.contains("unsafe") && !page.headers().contains_key("set-cookie"));
    for (site, status) in [("same-origin", 200), ("same-site", 403), ("cross-site", 403)] {
        let request =
            get("/v1/admin/keys").bearer_auth(dev.operator.get("TOKEN")).header("sec-fetch-site", site);
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status, "{site}");
        assert!(!response.headers().contains_key("access-control-allow-origin"));
    }
}
