//! The same work for the Python package, which asks and is answered in JSON.

use std::time::Duration;

use anyhow::Result;
use lockstep_rollout::Build;
use serde::Deserialize;
use serde_json::{Value, json};

use super::apply::Mark;
use super::pushed::Push;
use super::status::{Report, Version};
use super::{Backend, Refusal, Session, Target, channels, history, rollback};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Push {
        push: Push,
        mark: Option<Mark>,
        timeout: f64,
    },
    Rollback(rollback::Request),
    CloseChannel(channels::Request),
    Status(String),
    History(String),
    /// What a run that builds on the serving version needs to know.
    Base(String),
    Delete(String),
    /// Of the first node of `lockstep dev`.
    Port {},
}

/// Gives an object with either `answer`, or `error` and `reason`.
pub async fn answer(target: &str, request: &str, watch: impl FnMut(&str)) -> String {
    let answered = async {
        let (target, request): (Target, Request) =
            (serde_json::from_str(target)?, serde_json::from_str(request)?);
        carry_out(&target.connect().await?, request, watch).await
    };
    match answered.await {
        Ok(answer) => json!({"answer": answer}),
        Err(error) => {
            json!({"error": format!("{error:#}"), "reason": error.downcast_ref().map(|it: &Refusal| &it.reason)})
        }
    }
    .to_string()
}

async fn carry_out(session: &Session, request: Request, watch: impl FnMut(&str)) -> Result<Value> {
    Ok(match request {
        Request::Push { mut push, mark, timeout } => {
            push.check_names()?;
            push.read_manifests().await?;
            let limit = Duration::try_from_secs_f64(timeout)?;
            json!(Version::of(&session.push(&push, mark.as_ref(), limit, watch).await?))
        }
        Request::Rollback(request) => json!(request.carry_out(session, watch).await?),
        Request::CloseChannel(request) => json!(request.carry_out(session, watch).await?),
        Request::Status(store) => json!(Report::gather(session, Some(&store)).await?),
        Request::History(store) => json!(history::epochs(&session.store(&store).await?.spec.record()?)),
        Request::Base(store) => base(session, &store).await?,
        Request::Delete(name) => json!(session.delete(&name, None).await?),
        Request::Port {} => match &session.backend {
            Backend::Dev(remote) => json!(remote.run()?.port),
            Backend::Kubernetes(_) => Value::Null,
        },
    })
}

async fn base(session: &Session, store: &str) -> Result<Value> {
    let (seen, record) = session.record_with_bars(store).await?;
    let serving = record.served().next().map(Build::from);
    Ok(json!({
        "mark": Mark::of(seen.as_ref()),
        "applied": seen.as_ref().map(Version::of),
        "isRollingBack": serving.as_ref().is_some_and(|serving| record.bar_on(serving).is_some()),
        "serving": serving,
    }))
}
