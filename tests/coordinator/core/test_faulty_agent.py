"""Test a live network with one faulty sensor, on virtual sound cards."""

import re
import urllib.request

import numpy as np
import pytest
from rigs.cluster import COORDINATOR, on_loopback, running
from rigs.echo import ECHO_PATH, noise_and_echo
from rigs.faulty import spoiled
from rigs.sound import PulseCards
from support import command, wait_until

pytestmark = [pytest.mark.system, pytest.mark.alone, on_loopback]


def test_a_faulty_agent_is_named_everywhere_costs_little_and_is_trusted_again_once_repaired(cluster):
    np.savetxt("truth.txt", ECHO_PATH)
    pairs = [noise_and_echo(80_000, seed=k) for k in range(4)]
    with PulseCards(4) as cards:
        cluster.serve("--nodes", 3, "--sample-rate", cards.rate, "--reference", "truth.txt", "--dashboard", 0)

        def start(k):
            cluster.agent("abcd"[k], "--device", cards.names[k], "--sample-rate", cards.rate, env=cards.env)

        def watch(condition, what):
            """The status that meets it, and the sound agents' mean MSD until then."""
            levels = []

            def met(status):
                levels.extend(running(status)[name]["msd_db"] for name in "abc")
                return condition(status)

            return cluster.await_status(met, what), 10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))

        def d(status):
            return running(status).get("d", {})

        def weights_of_d(status):
            return [running(status)[name]["weights_in_force"].get("d", 0) for name in "abc"]

        def is_handled(status, kind):
            # The coordinator names the fault and each neighbour drops the link, in no fixed order.
            is_ignored = weights_of_d(status) == [0, 0, 0]
            return d(status).get("differs") == kind and (is_ignored or kind != "inverted")

        for k in range(3):
            cards.play(cards.names[k], *pairs[k])
            start(k)
        status = cluster.await_learned("abc", after=300, level=-25)
        status, sound = watch(lambda now: now["iteration"] > status["iteration"] + 2 * cards.rate, "a level")

        cards.play("card4", *spoiled("inverted", pairs[3]))
        start(3)
        for fault, kind in (("inverted", "inverted"), ("x unplugged", "silent")):
            if fault != "inverted":
                cards.play("card4", *spoiled(fault, pairs[3]))
            named, level = watch(lambda now, kind=kind: is_handled(now, kind), f"d to be {kind}")
            seconds = (named["iteration"] - status["iteration"]) / cards.rate
            print(f"{fault}: named after {seconds:.1f} s, at a cost of {level - sound:.1f} dB")
            assert seconds < 10
            assert level < sound + 3
            assert any(each.startswith("d (card4) ") for each in named["warnings"])
            assert [group["agents"] for group in named["groups"]] == [["a", "b", "c"], ["d"]]
            if fault == "inverted":
                url = re.search(r"View only: (\S+)", cluster.log(COORDINATOR))[1]
                with urllib.request.urlopen(f"{url}metrics") as answer:
                    assert b'dqalms_agent_differs{agent="d",how="inverted"} 1.0' in answer.read()
                table = command("dqalms", "status", "--coordinator", cluster.address, "--token-file", "token")
                assert "card4 (inverted)" in table.stdout
                wait_until(lambda: "WARNING d (card4) is inverted" in cluster.log(COORDINATOR), "the log")

            cards.play("card4", *pairs[3])
            status, level = watch(
                lambda now: d(now)["group"] == 1 and max(weights_of_d(now)) > 0.15, "d to be listened to"
            )
            print(f"listened to after {(status['iteration'] - named['iteration']) / cards.rate:.1f} s")
            assert level < sound + 3
        wait_until(lambda: "Back with the others: d." in cluster.log(COORDINATOR), "the log")
