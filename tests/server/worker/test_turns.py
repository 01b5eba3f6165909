import threading

from server.worker.turns import Turns


def entered_while_held(turns, wait_s):
    entered = threading.Event()

    def enter():
        with turns.take():
            entered.set()

    with turns.take():
        threading.Thread(target=enter).start()
        meanwhile = entered.wait(wait_s)
    assert entered.wait(30)
    return meanwhile


def test_a_thread_waits_for_its_turn_unless_the_one_before_is_stuck():
    assert not entered_while_held(Turns(1000), 0.05)
    assert entered_while_held(Turns(0.01), 30)
