//! A guest with genuine Evidence, which sets out to fill the disk.

use keyvouch_client::Code;

use super::guest;
use crate::support::process::Dev;

#[tokio::test]
async fn its_denials_stop_being_recorded_and_a_neighbours_do_not() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let url = &dev.serving.url;
    for (image, name, code) in
        [("good", "absent", Code::AccessDenied), ("other", "s", Code::MeasurementRejected)]
    {
        let (noisy, mut recorded) = (guest(&dev, url, image, "noisy", image), 0);
        while noisy.fetch_secret(name).await.is_err_and(|error| error.code == code && error.id.is_some()) {
            recorded += 1;
            assert!(recorded < 150);
        }
        assert!(recorded >= 100);
        for (instance, is_recorded) in [("noisy", false), ("neighbour", true)] {
            let anew = guest(&dev, url, image, instance, &format!("{image}-{instance}"));
            let errors =
                [anew.fetch_secret(name).await, anew.fetch_secret(name).await].map(Result::unwrap_err);
            assert_eq!(
                errors.iter().all(|error| error.code == code && error.id.is_some()),
                is_recorded,
                "{errors:?}"
            );
        }
    }
    assert_eq!(guest(&dev, url, "good", "noisy", "good").fetch_secret("s").await.unwrap().expose(), b"s");
}

#[tokio::test]
async fn it_cannot_enrol_without_end() {
    let dev = Dev::start();
    let enrol = async |instance, number| {
        guest(&dev, &dev.serving.url, "good", instance, &format!("{instance}-{number}")).renew().await
    };
    let mut enrolled = 0;
    let refusal = loop {
        match enrol("noisy", enrolled).await {
            Ok(()) => enrolled += 1,
            Err(error) => break error,
        }
        assert!(enrolled < 150);
    };
    assert_eq!((refusal.code, dev.operator.rows("identity list").len()), (Code::RateLimited, enrolled));
    enrol("noisy", 0).await.unwrap();
    enrol("neighbour", 0).await.unwrap();
}
