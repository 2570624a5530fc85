# A list as a ring of nodes, each a run of items. The reference is `store.lists.ListInPython`.
#
# An item has its size on both sides, so that a node can be walked from either end. A size is one
# byte, or LONG_ITEM on the outside and eight bytes on the inside. No node is empty.

from libc.string cimport memmove

cdef enum:
    NODE_BYTES = 4096  # only a node of one item is larger
    LONG_ITEM = 255
    LONG_SIZE_BYTES = 9

cdef struct Node:
    uint8_t* start
    size_t size, capacity, count

cdef struct Place:  # in front of an item
    size_t node, offset


cdef inline size_t frame_bytes(size_t text_bytes) noexcept:
    """On each side of an item."""
    return 1 if text_bytes < LONG_ITEM else LONG_SIZE_BYTES


cdef inline Span item_after(Node* node, size_t* offset) noexcept:
    """Moves `offset` past the item, as `item_before` does in the other direction."""
    cdef const uint8_t* at = node.start + offset[0]
    cdef size_t size = at[0] if at[0] != LONG_ITEM else load_little(at + 1, 8)
    offset[0] += size + 2 * frame_bytes(size)
    return Span(at + frame_bytes(size), size)


cdef inline Span item_before(Node* node, size_t* offset) noexcept:
    cdef const uint8_t* at = node.start + offset[0] - 1
    cdef size_t size = at[0] if at[0] != LONG_ITEM else load_little(at - 8, 8)
    offset[0] -= size + 2 * frame_bytes(size)
    return Span(node.start + offset[0] + frame_bytes(size), size)


cdef int resize_node(Node* node, size_t capacity) except -1:
    cdef void* moved = PyMem_Realloc(node.start, capacity)
    if moved == NULL:
        raise MemoryError
    node.start, node.capacity = <uint8_t*>moved, capacity


cdef inline int put_item(Node* node, size_t offset, Span text) except -1:
    cdef size_t frame = frame_bytes(text.size), size = text.size + 2 * frame
    if node.size + size > node.capacity:
        resize_node(node, max(node.size + size, min(2 * node.capacity, <size_t>NODE_BYTES)))
    cdef uint8_t* at = node.start + offset
    if offset < node.size:
        memmove(at + size, at, node.size - offset)
    at[0] = at[size - 1] = min(text.size, <size_t>LONG_ITEM)
    if frame > 1:
        store_little(at + 1, text.size, 8)
        store_little(at + size - frame, text.size, 8)
    memcpy(at + frame, text.start, text.size)
    node.size += size
    node.count += 1


@cython.final
cdef class List:
    cdef Node* ring
    cdef size_t ring_size, first, node_count  # the size is a power of two
    cdef Py_ssize_t count
    cdef size_t changes  # by which an iterator knows that its place no longer holds

    def __init__(self, items=()):
        self.extend(items)

    def __dealloc__(self):
        cdef size_t index
        for index in range(self.node_count):
            PyMem_Free(self.node(index).start)
        PyMem_Free(self.ring)

    def __len__(self):
        return self.count

    def __eq__(self, other):
        return list(self) == list(other) if type(other) is List else NotImplemented

    def __repr__(self):
        return f"List({list(self)})"

    def __iter__(self):
        cdef Place place = Place(0, 0)
        cdef size_t changes = self.changes
        while place.node < self.node_count:
            yield copy_of(self.next_item(&place))
            if changes != self.changes:
                raise RuntimeError("list mutated during iteration")

    def __reversed__(self):
        cdef size_t index, offset, changes = self.changes
        for index in range(self.node_count, 0, -1):
            offset = self.node(index - 1).size
            while offset:
                yield copy_of(item_before(self.node(index - 1), &offset))
                if changes != self.changes:
                    raise RuntimeError("list mutated during iteration")

    def __getitem__(self, Py_ssize_t index):
        cdef Place place = self.place_of(index)
        return copy_of(self.next_item(&place))

    def __setitem__(self, Py_ssize_t index, item):
        self.add(self.place_of(index), span_of(<PyObject*>item))
        self.cut(self.place_of(index if index < 0 else index + 1), 1)

    def __delitem__(self, Py_ssize_t index):
        self.cut(self.place_of(index), 1)

    def copy(self):
        cdef List twin = List()
        cdef Place place = Place(0, 0)
        while place.node < self.node_count:
            twin.push(self.next_item(&place))
        return twin

    def append(self, item):
        self.push(span_of(<PyObject*>item))

    def extend(self, items):
        for item in items:
            self.push(span_of(<PyObject*>item))

    def extendleft(self, items):
        for item in items:
            self.add(Place(0, 0), span_of(<PyObject*>item))

    def insert(self, Py_ssize_t index, item):
        if index >= self.count or not self.count:
            self.push(span_of(<PyObject*>item))
        else:
            self.add(self.place_of(max(index, -self.count)), span_of(<PyObject*>item))

    def pop(self):
        return self.take(-1)

    def popleft(self):
        return self.take(0)

    def index(self, item):
        cdef Span wanted = span_of(<PyObject*>item)
        cdef Place place = Place(0, 0)
        cdef Py_ssize_t index
        for index in range(self.count):
            if same_text(self.next_item(&place), wanted):
                return index
        raise ValueError("the item is not in the list")

    def between(self, Py_ssize_t start, Py_ssize_t stop):
        cdef list items = []
        cdef Place place
        cdef Py_ssize_t _index
        self.check_span(start, stop)
        if start < stop:
            place = self.place_of(start)
            for _index in range(start, stop):
                items.append(copy_of(self.next_item(&place)))
        return items

    def keep(self, Py_ssize_t start, Py_ssize_t stop):
        self.check_span(start, stop)
        while self.count > stop:
            self.cut_end(True, self.count - stop)
        while self.count > stop - start:
            self.cut_end(False, self.count - (stop - start))

    cdef int check_span(self, Py_ssize_t start, Py_ssize_t stop) except -1:
        if not 0 <= start <= stop <= self.count:
            raise IndexError("list index out of range")

    cdef inline Node* node(self, size_t index) noexcept:
        return &self.ring[(self.first + index) & (self.ring_size - 1)]

    cdef inline Span next_item(self, Place* place) noexcept:
        cdef Node* node = self.node(place.node)
        cdef Span item = item_after(node, &place.offset)
        if place.offset == node.size:
            place[0] = Place(place.node + 1, 0)
        return item

    cdef Place place_of(self, Py_ssize_t index) except *:
        """It looks from the nearer end, of the list and then of the node."""
        if not -self.count <= index < self.count:
            raise IndexError("list index out of range")
        cdef size_t ahead = index + self.count if index < 0 else index
        cdef size_t _step, behind = self.count - ahead
        cdef Place place = Place(0, 0)
        if ahead < behind:
            while ahead >= self.node(place.node).count:
                ahead -= self.node(place.node).count
                place.node += 1
            behind = self.node(place.node).count - ahead
        else:
            place.node = self.node_count - 1
            while behind > self.node(place.node).count:
                behind -= self.node(place.node).count
                place.node -= 1
            ahead = self.node(place.node).count - behind
        cdef Node* node = self.node(place.node)
        if ahead < behind:
            for _step in range(ahead):
                item_after(node, &place.offset)
        else:
            place.offset = node.size
            for _step in range(behind):
                item_before(node, &place.offset)
        return place

    cdef inline int push(self, Span text) except -1:
        if not self.count:
            return self.add(Place(0, 0), text)
        self.add(Place(self.node_count - 1, self.node(self.node_count - 1).size), text)

    cdef inline int add(self, Place place, Span text) except -1:
        """Put an item in front of a place, which may also be the end of a node."""
        self.changes += 1
        if self.count and self.has_room(place.node, text):
            put_item(self.node(place.node), place.offset, text)
        else:
            self.add_beside(place, text)
        self.count += 1

    cdef inline bint has_room(self, size_t index, Span text) noexcept:
        return self.node(index).size + text.size + 2 * frame_bytes(text.size) <= NODE_BYTES

    cdef int add_beside(self, Place place, Span text) except -1:
        """The place's node is full. It is split there, and the item goes between the parts."""
        cdef Node fresh = Node(NULL, 0, 0, 0)
        cdef size_t index = place.node + (place.offset > 0)
        self.reserve_nodes(2)
        if self.count:
            if 0 < place.offset < self.node(place.node).size:
                self.split(place)
            if index and self.has_room(index - 1, text):
                return put_item(self.node(index - 1), self.node(index - 1).size, text)
            if index < self.node_count and self.has_room(index, text):
                return put_item(self.node(index), 0, text)
            resize_node(self.node(place.node), self.node(place.node).size)
        put_item(&fresh, 0, text)
        self.link(index, fresh)

    cdef int split(self, Place place) except -1:
        cdef Node* node = self.node(place.node)
        cdef Node rest = Node(NULL, node.size - place.offset, 0, 0)
        resize_node(&rest, rest.size)
        memcpy(rest.start, node.start + place.offset, rest.size)
        while node.size > place.offset:
            item_before(node, &node.size)
            rest.count += 1
        node.count -= rest.count
        self.link(place.node + 1, rest)

    cdef bytes take(self, Py_ssize_t index):
        cdef Place place = self.place_of(index)
        cdef size_t offset = place.offset
        item = copy_of(item_after(self.node(place.node), &offset))
        self.cut(place, 1)
        return item

    cdef int cut_end(self, bint last, size_t most) except -1:
        """Drop the outermost items of the first or the last node."""
        cdef size_t count = min(most, self.node(self.node_count - 1 if last else 0).count)
        self.cut(self.place_of(-<Py_ssize_t>count if last else 0), count)

    cdef void cut(self, Place place, size_t count) noexcept:
        """Drop items that are all in one node."""
        cdef Node* node = self.node(place.node)
        cdef size_t _step, end = place.offset
        self.changes += 1
        self.count -= count
        node.count -= count
        if not node.count:
            PyMem_Free(node.start)
            self.unlink(place.node)
            return
        for _step in range(count):
            item_after(node, &end)
        memmove(node.start + place.offset, node.start + end, node.size - end)
        node.size -= end - place.offset

    cdef int reserve_nodes(self, size_t more) except -1:
        if self.node_count + more <= self.ring_size:
            return 0
        cdef size_t index, size = 2 * max(self.ring_size, <size_t>1)
        cdef Node* ring = <Node*>PyMem_Calloc(size, sizeof(Node))
        if ring == NULL:
            raise MemoryError
        for index in range(self.node_count):
            ring[index] = self.node(index)[0]
        PyMem_Free(self.ring)
        self.ring, self.ring_size, self.first = ring, size, 0

    cdef void link(self, size_t index, Node node) noexcept:
        """The ring has room. The nodes on the shorter side make way, as in `unlink`."""
        cdef size_t at
        if index < self.node_count - index:
            self.first -= 1
            for at in range(index):
                self.node(at)[0] = self.node(at + 1)[0]
        else:
            for at in range(self.node_count, index, -1):
                self.node(at)[0] = self.node(at - 1)[0]
        self.node(index)[0] = node
        self.node_count += 1

    cdef void unlink(self, size_t index) noexcept:
        cdef size_t at
        self.node_count -= 1
        if index < self.node_count - index:
            for at in range(index, 0, -1):
                self.node(at)[0] = self.node(at - 1)[0]
            self.first += 1
        else:
            for at in range(index, self.node_count):
                self.node(at)[0] = self.node(at + 1)[0]
