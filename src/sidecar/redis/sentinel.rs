//! Asking Sentinels where the primary is.

use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{ConnectionAddr, RedisConnectionInfo};
use tokio::time::timeout;

use super::connect::{connect, describe};
use super::tls::Connector;

/// Leaves time to connect to the primary, and to say which Sentinels were silent.
const PATIENCE: Duration = Duration::from_millis(700);

#[derive(Clone)]
pub struct Sentinels {
    pub servers: Vec<ConnectionAddr>,
    /// What they call the primary.
    pub name: String,
    pub login: RedisConnectionInfo,
}

impl Sentinels {
    /// The server that most of them name. One that is cut off from the others goes on naming the old primary.
    pub async fn primary(
        &self,
        primarys_login: &RedisConnectionInfo,
        tls: Option<&Connector>,
    ) -> anyhow::Result<ConnectionAddr> {
        let ask = async |server| {
            let answer = timeout(PATIENCE, self.ask(server, primarys_login, tls)).await;
            (
                server,
                answer.context("timed out").and_then(|answer| answer),
            )
        };
        let mut answers: FuturesUnordered<_> = self.servers.iter().map(ask).collect();
        let (mut votes, mut report) = (Vec::new(), Vec::new());
        while let Some((server, answer)) = answers.next().await {
            match answer {
                Ok(primary) => {
                    votes.push(primary.clone());
                    let agreeing = votes.iter().filter(|&vote| *vote == primary).count();
                    if agreeing > self.servers.len() / 2 {
                        return Ok(primary);
                    }
                    report.push(format!("{server} names {primary}"));
                }
                Err(error) => report.push(format!("{server}: {}", describe(&error))),
            }
        }
        report.sort_unstable();
        bail!(
            "no majority of the Sentinels names one primary ({})",
            report.join("; ")
        )
    }

    async fn ask(
        &self,
        server: &ConnectionAddr,
        primarys_login: &RedisConnectionInfo,
        tls: Option<&Connector>,
    ) -> anyhow::Result<ConnectionAddr> {
        let mut question = redis::cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.name);
        let mut connection = connect(server, &self.login, tls).await?;
        let mut answer = question
            .query_async::<Option<(String, u16)>>(&mut connection)
            .await;
        // Most charts and operators give the Sentinels either no password or the primary's.
        if answer
            .as_ref()
            .is_err_and(|error| error.code() == Some("NOAUTH"))
            && let Some(password) = primarys_login.password()
        {
            let mut login = redis::cmd("AUTH");
            login.arg(primarys_login.username()).arg(password);
            let outcome = login.exec_async(&mut connection).await;
            outcome.context("it refuses the primary's password; set sentinel_password or $TENURE_SENTINEL_PASSWORD")?;
            answer = question.query_async(&mut connection).await;
        }
        let (host, port) =
            answer?.with_context(|| format!("it knows no primary called {:?}", self.name))?;
        Ok(ConnectionAddr::Tcp(host, port))
    }
}
