package kv

import (
	"bytes"
	"strings"
	"time"
	"unsafe"
)

// Object is a key's value at one revision or, in the history, its removal. It never changes once it is visible.
type Object struct {
	Key      string
	Value    []byte
	Revision uint64
	Created  uint64
	TTL      time.Duration // its own or its lease's
	lease    uint64
	Action   Action
	// Where the history packed it as a change, if it did. The offset is otherwise 0.
	offset uint16
	page   uint32
}

func (o *Object) size() int { return len(o.Key) + len(o.Value) }

// newObject copies a key and a value. Small ones share the object's allocation, so that the search for a key brings
// the rest into the processor's cache.
func newObject(key string, value []byte) (o *Object) {
	var room []byte
	switch size := len(key) + len(value); {
	case size <= 48:
		o, room = objectWithRoom[[48]byte]()
	case size <= 112:
		o, room = objectWithRoom[[112]byte]()
	case size <= 176:
		o, room = objectWithRoom[[176]byte]()
	default:
		return &Object{Key: strings.Clone(key), Value: bytes.Clone(value)}
	}
	split := copy(room, key)
	end := split + copy(room[split:], value)
	o.Key, o.Value = textOf(room[:split]), room[split:end:end]
	return o
}

func objectWithRoom[ByteArray any]() (*Object, []byte) {
	both := new(struct {
		object Object
		room   ByteArray
	})
	return &both.object, unsafe.Slice((*byte)(unsafe.Pointer(&both.room)), unsafe.Sizeof(both.room))
}

// textOf does not copy, so b must not change while the result is in use.
func textOf(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
