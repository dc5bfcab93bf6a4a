import random
import tracemalloc

from wtproxy.core.byte_queue import ByteQueue


def test_it_behaves_like_a_bytearray():
    chance, queue, model = random.Random(0), ByteQueue(), bytearray()
    for _ in range(3000):
        size = chance.choice([0, 1, 100, 2048, 5000])
        match chance.choices(["add", "front", "back"], [20, 15, 1])[0]:
            case "add":
                data = chance.randbytes(size)
                queue += data
                model += data
            case "front":
                del queue[:size], model[:size]
            case "back":
                del queue[size:], model[size:]
        start, stop = (chance.randint(0, len(model) + 9) for _ in range(2))
        assert (len(queue), queue[start:stop], queue[:]) == (len(model), model[start:stop], model)


def test_single_bytes_cost_little_and_spent_ones_nothing():
    queue = ByteQueue()
    tracemalloc.start()
    for _ in range(50_000):
        queue += b"x"
    full, _ = tracemalloc.get_traced_memory()
    del queue[:50_000]
    empty, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert full < 60_000
    assert empty < 2000
