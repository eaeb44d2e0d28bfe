//! Every Redis command that reads no key: what stock clients say when they connect, and Lockstep's own.

use lockstep_format::split_name;
use lockstep_rollout::Pin;
use tokio::sync::watch::Receiver;

use super::command::{Command, lower};
use super::info::REDIS_VERSION;
use super::session::Session;
use crate::read::{Query, check_channel};
use crate::tokens::Token;

const MOST_PINNED_STORES: usize = 1024;
const OWN_COMMANDS: &str =
    "ERR use LOCKSTEP ORIGIN, PIN STORE VERSION, UNPIN STORE, MINEPOCH STORE EPOCH or CHANNEL [NAME]";
const READ_ONLY: &str = "READONLY Lockstep stores are read-only; build a new version to change one";
const READS: &str = "GET, MGET, SCAN and the reads of hashes and lists";
const WRITES: &str = "append bitfield bitop blmove blpop brpop copy decr decrby del expire expireat flushall flushdb \
    geoadd getdel getex getset hdel hincrby hincrbyfloat hmset hset hsetnx incr incrby incrbyfloat linsert lmove lpop \
    lpush lpushx lrem lset ltrim move mset msetnx persist pexpire pexpireat pfadd pfmerge psetex rename renamenx \
    restore rpop rpoplpush rpush rpushx sadd set setbit setex setnx setrange smove spop srem swapdb unlink xadd xdel \
    xtrim zadd zincrby zpopmax zpopmin zrem zremrangebyrank zremrangebyscore";

impl Session<'_> {
    pub async fn converse(&mut self, name: &[u8], command: Command<'_>) {
        let (name, arguments): (_, Vec<&[u8]>) = (lower(name), command.rest().collect());
        let subcommand = arguments.first().map(|word| lower(word)).unwrap_or_default();
        match (&*name, &*subcommand, &arguments[..]) {
            ("auth", _, [secret] | [_, secret]) => {
                if self.authenticate(secret) {
                    self.replies.ok();
                }
            }
            ("hello", _, arguments) => self.hello(arguments),
            ("quit", ..) => {
                self.replies.ok();
                self.is_over = true;
            }
            // A web page can make a browser send this to any port.
            ("post" | "host:", ..) => self.is_over = true,
            _ if self.reader.authorize(self.token, None).is_err() => {
                self.replies.error("NOAUTH Authentication required.")
            }
            ("ping", _, []) => self.replies.line(b'+', "PONG"),
            ("ping" | "echo", _, [message]) => self.replies.value(Some(message)),
            ("select", "0", _) | ("readonly" | "readwrite" | "unwatch", ..) => self.replies.ok(),
            ("select", ..) => self.replies.error("ERR DB index is out of range"),
            ("client", "setinfo" | "no-evict" | "no-touch", _) => self.replies.ok(),
            ("client", "setname", [_, name]) => {
                self.name = Some(name[..name.len().min(256)].to_vec());
                self.replies.ok();
            }
            ("client", "getname", _) => self.replies.value(self.name.as_deref()),
            ("client", "tracking", [_, switch, options @ ..]) => self.track(switch, options),
            ("client", "caching", _) => self.replies.ok(),
            ("client", "info", _) => self.tell_client_info(),
            ("client", "id", _) => self.replies.integer(1),
            ("command", "count", _) => self.replies.integer(0),
            ("command", "docs", _) => self.replies.map(0),
            ("command", ..) => self.replies.array(0),
            ("config", "get", [_, names @ ..]) => self.tell_settings(names),
            ("info", _, sections) => self.tell_info(sections),
            ("dbsize", _, []) => self.replies.count(self.totals()[0] as usize),
            ("scan", ..) => self.scan(command).await,
            ("role", _, []) => {
                self.replies.array(3);
                self.replies.text("master");
                self.replies.integer(0);
                self.replies.array(0);
            }
            // Clients that find the mode by themselves look for these words.
            ("cluster", ..) => self.replies.error("ERR This instance has cluster support disabled"),
            ("lockstep", "origin", [_]) => self.tell_origin(),
            ("lockstep", "pin" | "minepoch", [_, store, number]) => {
                self.pin(&subcommand, store, Some(number)).await
            }
            ("lockstep", "unpin", [_, store]) => self.pin(&subcommand, store, None).await,
            ("lockstep", "channel", [_, name @ ..]) if name.len() <= 1 => {
                self.switch_channel(name.first().copied().unwrap_or_default())
            }
            ("lockstep", ..) => self.replies.error(OWN_COMMANDS),
            ("exec" | "discard", ..) => {
                self.replies.error(&format!("ERR {} without MULTI", name.to_uppercase()))
            }
            ("mget" | "exists" | "dbsize" | "role" | "auth" | "ping" | "echo", ..) => {
                self.replies.error(&format!("ERR wrong number of arguments for '{name}' command"));
            }
            ("client" | "config", ..) => {
                self.replies.error(&format!("ERR unknown subcommand '{subcommand}'"))
            }
            _ if WRITES.split(' ').any(|write| write == name) => self.replies.error(READ_ONLY),
            _ => self.replies.error(&format!("ERR unknown command '{name}'; Lockstep has {READS}")),
        }
    }

    /// Replies only if it fails. A cluster without tokens takes any, so that clients can get theirs first.
    fn authenticate(&mut self, secret: &[u8]) -> bool {
        let token = Some(Token::new(secret));
        let is_known = self.reader.authorize(token, None).is_ok();
        if is_known {
            self.token = token;
        } else {
            self.replies.error("WRONGPASS the token is not known");
        }
        is_known
    }

    fn hello(&mut self, arguments: &[&[u8]]) {
        let (resp3, mut options) = match arguments {
            [] => (self.replies.resp3, arguments),
            [protocol @ (b"2" | b"3"), options @ ..] => (*protocol == b"3", options),
            _ => return self.replies.error("NOPROTO unsupported protocol version"),
        };
        loop {
            options = match options {
                [] => break,
                [option, _, secret, rest @ ..] if option.eq_ignore_ascii_case(b"auth") => {
                    if !self.authenticate(secret) {
                        return;
                    }
                    rest
                }
                [option, name, rest @ ..] if option.eq_ignore_ascii_case(b"setname") => {
                    self.name = Some(name[..name.len().min(256)].to_vec());
                    rest
                }
                _ => return self.replies.error("ERR syntax error in HELLO"),
            };
        }
        if self.reader.authorize(self.token, None).is_err() {
            return self.replies.error("NOAUTH HELLO must be called with AUTH, or after it");
        }
        let replies = &mut self.replies;
        replies.resp3 = resp3;
        replies.map(7);
        replies.texts(&["server", "redis", "version", REDIS_VERSION, "proto"]);
        replies.integer(if resp3 { 3 } else { 2 });
        replies.text("id");
        replies.integer(1);
        replies.texts(&["mode", "standalone", "role", "master", "modules"]);
        replies.array(0);
    }

    fn tell_settings(&mut self, names: &[&[u8]]) {
        let mut settings = vec![("save", ""), ("appendonly", "no"), ("databases", "1")];
        settings.retain(|(setting, _)| {
            names.iter().any(|name| name.eq_ignore_ascii_case(setting.as_bytes()) || *name == b"*")
        });
        self.replies.map(settings.len());
        settings.into_iter().for_each(|(setting, value)| self.replies.texts(&[setting, value]));
    }

    fn tell_origin(&mut self) {
        let replies = &mut self.replies;
        let Some((store, origin)) = &self.versions.origin else { return replies.value(None) };
        replies.map(5);
        replies.texts(&["store", store, "version"]);
        replies.integer(origin.version);
        replies.texts(&["digest", &origin.digest, "epoch"]);
        replies.integer(origin.epoch as i64);
        replies.text("unconfirmed");
        replies.integer(origin.unconfirmed.into());
    }

    fn switch_channel(&mut self, name: &[u8]) {
        let name = String::from_utf8_lossy(name);
        if let Err(status) = check_channel(&name) {
            return self.replies.refusal(&status);
        }
        self.versions.channel = name.into();
        self.confirm_other_version();
    }

    /// What the client has cached may be of the one before.
    fn confirm_other_version(&mut self) {
        self.tracking.iter_mut().for_each(Receiver::mark_changed);
        self.replies.ok();
    }

    /// A table's name stands for its whole store.
    async fn pin(&mut self, subcommand: &str, store: &[u8], number: Option<&[u8]>) {
        let number = number.map(|number| str::from_utf8(number).ok()?.parse::<i64>().ok());
        let store = str::from_utf8(store).ok().filter(|store| store.len() < 256);
        let Some(name) = store.filter(|_| number != Some(None)) else {
            return self.replies.error("ERR give a store's name and a whole number");
        };
        let store = split_name(name).0;
        if subcommand != "unpin" && !self.naming.reaches_part_of(store) {
            let refusal = "ERR no key names that store; add it to the cluster's clients.prefixedStores";
            return self.replies.error(refusal);
        }
        if self.versions.readings.len() >= MOST_PINNED_STORES && !self.versions.readings.contains_key(store) {
            return self.replies.error("ERR the connection has pinned too many stores");
        }
        if let ("pin", Some(version)) = (subcommand, number.flatten()) {
            let query = Query::new(self.token, name, Pin::Version(version));
            if let Err(status) = self.reader.admit_version(&query).await {
                return self.replies.refusal(&status);
            }
        }
        let reading = self.versions.readings.entry(store.into()).or_default();
        match (subcommand, number.flatten()) {
            ("minepoch", Some(epoch)) => reading.epoch = reading.epoch.max(epoch.max(0) as u64),
            (_, version) => reading.version = version,
        }
        self.confirm_other_version();
    }
}
