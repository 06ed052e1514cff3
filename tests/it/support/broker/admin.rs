//! What an operator does to a node, and asks of it.
//!
//! `rabbitmqctl` takes a second of CPU to start. What the tests do often goes by `erl_call` instead,
//! to the functions that `rabbitmqctl` itself calls.

use std::process::Command;
use std::sync::OnceLock;

use serde_json::Value;

use super::{Broker, PASSWORD, words};
use crate::support::process::Tool;

/// An Erlang binary with this text.
fn binary(text: &str) -> String {
    format!("<<{}>>", Value::from(text))
}

/// An Erlang expression for the queue of this name in the default virtual host.
pub fn queue_term(name: &str) -> String {
    format!(r#"element(2, rabbit_amqqueue:lookup(rabbit_misc:r(<<"/">>, queue, {})))"#, binary(name))
}

impl Broker {
    fn command(&self, program: &str) -> Command {
        let words = words(program);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(self.variables.clone());
        command
    }

    pub fn ctl(&self, arguments: &[&str]) -> String {
        let output = self.command("rabbitmqctl").arg("-q").args(arguments).output().unwrap();
        assert!(output.status.success(), "rabbitmqctl {arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Evaluates Erlang expressions on the node, and gives the value of the last.
    #[track_caller]
    pub fn eval(&self, expressions: &str) -> String {
        let mut command = self.command("erl_call");
        command.args(["-address", &format!("127.0.0.1:{}", self.erlang_port), "-c", PASSWORD, "-R", "-e"]);
        let said = Tool::start(&mut command, format!("{expressions}.\n").as_bytes()).finish();
        match said.trim().strip_prefix("{ok, ").and_then(|rest| rest.strip_suffix('}')) {
            Some(value) => value.to_owned(),
            None => panic!("{expressions}: {said}"),
        }
    }

    /// Sets a policy on the queues whose names match, in place of any with the same pattern.
    pub fn set_policy(&self, pattern: &str, definition: &Value) {
        let (pattern, definition) = (binary(pattern), binary(&definition.to_string()));
        self.eval(&format!(
            r#"ok = rabbit_policy:parse_set(<<"/">>, {pattern}, {pattern}, {definition}, 0, <<"queues">>, <<"test">>)"#
        ));
    }

    pub fn clear_policy(&self, pattern: &str) {
        self.eval(&format!(r#"ok = rabbit_policy:delete(<<"/">>, {}, <<"test">>)"#, binary(pattern)));
    }

    /// The patterns are for configure, write and read.
    pub fn set_permissions(&self, user: &str, vhost: &str, patterns: [&str; 3]) {
        let [user, vhost] = [user, vhost].map(binary);
        let patterns = patterns.map(binary).join(", ");
        self.eval(&format!(
            r#"ok = rabbit_auth_backend_internal:set_permissions({user}, {vhost}, {patterns}, <<"test">>)"#
        ));
    }

    pub fn memory_alarm(&self, is_on: bool) {
        let watermark = if is_on { "0.0000001" } else { "0.4" };
        self.eval(&format!("ok = vm_memory_monitor:set_vm_memory_high_watermark({watermark})"));
    }

    /// Ready and unacknowledged together. A quorum queue updates that figure every five seconds.
    pub fn messages(&self, queue: &str) -> u32 {
        let info = format!("[{{_, Count}}] = rabbit_amqqueue:info({}, [messages]), Count", queue_term(queue));
        self.eval(&info).parse().unwrap()
    }

    /// The node that leads a quorum queue or a stream.
    pub fn leader(&self, queue: &str) -> String {
        self.eval(&format!("[{{_, Node}}] = rabbit_amqqueue:info({}, [leader]), Node", queue_term(queue)))
    }

    /// The sum over the queue's consumers.
    pub fn prefetch(&self, queue: &str) -> u32 {
        let each = format!("[element(4, C) || C <- rabbit_amqqueue:consumers({})]", queue_term(queue));
        self.eval(&format!("lists:sum({each})")).parse().unwrap()
    }

    /// Begins to delete `NAME` and each `NAME_*`, in any virtual host.
    pub fn delete_queues(&self, name: &str) {
        let pattern = binary(&format!("^{name}(_|$)"));
        self.eval(&format!(
            r#"spawn(fun() -> [rabbit_amqqueue:delete(Q, false, false, <<"test">>) || Q <- rabbit_amqqueue:list(),
                re:run(element(4, amqqueue:get_name(Q)), {pattern}) /= nomatch] end)"#
        ));
    }

    /// The major and minor version.
    pub fn version(&self) -> (u32, u32) {
        static VERSION: OnceLock<(u32, u32)> = OnceLock::new();
        *VERSION.get_or_init(|| {
            let shown = self.eval("rabbit_misc:version()");
            let mut numbers = shown.trim_matches('"').split('.').map(|number| number.parse().unwrap());
            (numbers.next().unwrap(), numbers.next().unwrap())
        })
    }
}
