"""Asks the standard gRPC services with their own clients, and with no credential."""

import os

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

roots = grpc.ssl_channel_credentials(open(os.environ["MESH_CA"], "rb").read())
channel = grpc.secure_channel(os.environ["MESH_URL"].removeprefix("https://"), roots)

health, request = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest(service="mesh.v1.Mesh")
assert health.Check(request).status == next(health.Watch(request)).status == health_pb2.HealthCheckResponse.SERVING

reflection = ProtoReflectionDescriptorDatabase(channel)
assert {"mesh.v1.Mesh", "grpc.health.v1.Health"} <= set(reflection.get_services())
assert DescriptorPool(reflection).FindServiceByName("mesh.v1.Mesh").FindMethodByName("Subscribe").server_streaming
channel.close()
