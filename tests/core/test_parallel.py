import threading

import pytest

from restore_nipype.core.parallel import thread_stream


def test_a_stream_keeps_its_order_when_a_later_item_ends_first():
    second_is_done = threading.Event()

    def square(number):
        if number == 0:
            assert second_is_done.wait(60)
        if number == 1:
            second_is_done.set()
        return number**2

    assert list(thread_stream(square, range(9), 2)) == [number**2 for number in range(9)]


@pytest.mark.parametrize("n_threads", [1, 2, 5])
def test_a_stream_holds_only_a_few_items(n_threads):
    items = iter(range(100))
    assert next(thread_stream(str, items, n_threads)) == "0"
    assert next(items) <= n_threads + 2


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_stream_passes_on_an_error(n_threads):
    with pytest.raises(ZeroDivisionError):
        list(thread_stream(lambda number: 1 / number, [2, 1, 0, 3], n_threads))
