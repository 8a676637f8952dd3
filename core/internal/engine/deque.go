package engine

// deque is a queue whose elements keep their index for as long as they are in it.
type deque[T any] struct {
	slots      []T
	begin, end int
}

func (q *deque[T]) len() int   { return q.end - q.begin }
func (q *deque[T]) at(i int) T { return q.slots[i&(len(q.slots)-1)] }
func (q *deque[T]) front() T   { return q.at(q.begin) }
func (q *deque[T]) back() T    { return q.at(q.end - 1) }

func (q *deque[T]) push(v T) {
	if q.len() == len(q.slots) {
		grown := make([]T, max(16, 2*len(q.slots)))
		for i := q.begin; i < q.end; i++ {
			grown[i&(len(grown)-1)] = q.at(i)
		}
		q.slots = grown
	}
	q.slots[q.end&(len(q.slots)-1)] = v
	q.end++
}

func (q *deque[T]) popFront() T {
	q.begin++
	return q.take(q.begin - 1)
}

func (q *deque[T]) popBack() T {
	q.end--
	return q.take(q.end)
}

func (q *deque[T]) take(i int) T {
	var zero T
	v := q.at(i)
	q.slots[i&(len(q.slots)-1)] = zero
	return v
}
