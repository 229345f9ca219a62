"""The Python client of the steinray service."""

from steinray_client._client import Client
from steinray_client._errors import JobCancelled, ServiceError, WaitTimeout
from steinray_client._job import Event, Job

__all__ = ["Client", "Event", "Job", "JobCancelled", "ServiceError", "WaitTimeout"]
